"""The controller: a lifecycle node around `Resources` (configured) and `Activation` (active)."""

import gc
import logging
import time
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.task import Future

from ...errors import SafeMpcError
from ...loop.schedule import STOPPING
from ..common.endpoints import Endpoints, run
from .activation import Activation
from .readiness import Readiness
from .resources import Resources

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE
# Seconds of waiting to start that need no explanation.
_QUIET_WAIT = 5.0


class ControllerNode(LifecycleNode):
    """Deactivation returns to the safe set first, and its service call is answered after that."""

    def __init__(self) -> None:
        super().__init__("controller")
        self._resources: Resources | None = None
        self._activation: Activation | None = None
        self._readiness: Readiness
        self._ended, self._refusal = Future(), ""
        self._episodes_done, self._error = 0, SafeMpcError("not configured")
        self.endpoints = Endpoints(self, "controller", lambda: self._resources is not None)
        service = self._service_change_state
        self._change_state, service.callback = service.callback, self._on_change_state
        # In a group of its own, so that ticks go on while a request waits.
        service.callback_group = MutuallyExclusiveCallbackGroup()
        service.callback_group.add_entity(service)
        self._autostart = self.endpoints["autostart"]
        if self._autostart and self.trigger_configure() != SUCCESS:
            self.endpoints.finish()
            raise self._error
        self.endpoints.say(f"started, and {self._state}", logging.INFO)

    async def _on_change_state(self, request: Any, response: Any) -> Any:
        """rclpy's own handler raises on an invalid transition, which would end the process."""
        asked, self._autostart = request.transition, False
        labels = [
            label
            for number, label, *_ in self._state_machine.available_transitions
            if (label == asked.label if asked.label else number == asked.id)
        ]
        if not labels:
            self.endpoints.say(
                f"transition {asked.label or asked.id} refused: the node is {self._state}"
            )
            response.success = False
            return response
        if self._activation and not self._activation.ended:
            self._ended = ended = Future(executor=self.executor)
            self._activation.wind_down()
            await ended
        return self._change_state(request, response)

    @property
    def _state(self) -> str:
        return str(self._state_machine.current_state[1])

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        try:
            self._resources = Resources(self.endpoints)
        except Exception as error:  # rclpy would swallow it.
            self._error = error if isinstance(error, SafeMpcError) else SafeMpcError(repr(error))
            if not self._autostart:
                self.endpoints.say(f"cannot configure: {self._error}", logging.ERROR)
            self.endpoints.close()
            return FAILURE
        self._readiness, self._episodes_done = Readiness(self._resources), 0
        self.endpoints.timer(0.05, self._watch)
        self.endpoints.timer(1.0, self._diagnose)
        return SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.endpoints.close()
        self._resources = None
        gc.enable()
        return SUCCESS

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._resources is not None
        self._refusal = self._readiness.obstacle()
        if self._refusal:
            self.endpoints.say(f"activation refused: {self._refusal}", logging.ERROR)
            return FAILURE
        known = self._resources.learner.status
        done = max(self._episodes_done, known.episodes if known else 0)
        self._readiness.close()
        self._activation = Activation(self._resources, done, lambda: self._ended.set_result(None))
        shadow = ", in shadow mode: nothing is commanded" if self._resources.shadow else ""
        self.endpoints.say(
            f"active with model {self._resources.controller.model.version}{shadow}", logging.INFO
        )
        return SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        if self._activation and self._resources:
            self._activation.end()
            self._episodes_done, self._activation = self._activation.schedule.done, None
            self._readiness = Readiness(self._resources)
        self._ended = Future()
        return SUCCESS

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.on_deactivate(state)
        return self.on_cleanup(state)

    def on_error(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.endpoints.say(f"a transition from {state.label} failed unexpectedly", logging.ERROR)
        return self.on_shutdown(state)

    def _watch(self) -> None:
        resources, activation = self._resources, self._activation
        assert resources is not None
        if activation is None:
            resources.maintain()
            obstacle = self._readiness.obstacle()  # Also keeps what it rests on up to date.
            gc.collect(0)
            if self._autostart:
                self._refusal = obstacle or self._readiness.missing_peer()
                self._autostart = bool(self._refusal) or self.trigger_activate() != SUCCESS
                if self._refusal and time.monotonic() - self._readiness.since > _QUIET_WAIT:
                    self.endpoints.say(f"waiting to start: {self._refusal}", topic="autostart")
        elif activation.schedule.phase == STOPPING:
            activation.wind_down()  # The time limit holds even if the clock stands still.
        elif activation.ended:
            self.trigger_deactivate()

    def _diagnose(self) -> None:
        resources = self._resources
        assert resources is not None
        idle = ""
        if not self._activation:
            obstacle = self._refusal if self._autostart else self._readiness.obstacle()
            idle = f"inactive: {obstacle}".removesuffix(": ")
        resources.diagnostics.publish(idle)

    def destroy_node(self) -> None:
        """rclpy leaves the state machine, and so DDS's threads run on and can crash the exit."""
        super().destroy_node()
        self._state_machine.destroy_when_not_in_use()

    def wind_down(self) -> bool:
        """On Ctrl-C: true once the last command is out."""
        self._autostart = False
        if self._activation:
            self._activation.wind_down()
        return self._activation is None or self._activation.ended


def main() -> int:
    """Run the node."""
    return run(ControllerNode)
