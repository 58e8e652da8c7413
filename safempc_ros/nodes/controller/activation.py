"""What the controller does on each tick, from activation to the last command."""

import gc
import logging
import secrets
import time
from collections.abc import Callable
from typing import Any

from ...core.safety.controller import PLANNED, STOP, Decision
from ...core.safety.monitor import Cadence
from ...loop.schedule import (
    HOLDING,
    LEARNING,
    RESETTING,
    SAMPLES,
    STOPPING,
    Schedule,
    may_hand_over,
    may_stop,
)
from ..common.command_lock import CONTROLLER, GUARD, NOBODY
from ..common.endpoints import message, nanoseconds, stamped
from .resources import Resources
from .ticker import Tick, Ticker

# Seconds of the declared jitter that are kept from the solver, to certify and publish in.
_RESERVE = 0.001
_RESET_TIMEOUT = 5.0
_HOLDS = {SAMPLES: "collecting first samples", STOPPING: "stopping"}


class Activation:
    """One run of episodes. `on_end` is called after the last command."""

    def __init__(self, resources: Resources, done: int, on_end: Callable[[], None]) -> None:
        self._resources, self._on_end, self._say = resources, on_end, resources.endpoints.say
        system, self._controller = resources.system, resources.controller
        resets = resources.reset_client is not None
        self.schedule = Schedule(system.task, done, resets, resources.controller.model.version > 0)
        if resources.shadow:
            self.schedule.enter(HOLDING)
        self._run, self._ticks = secrets.randbits(62), 0
        self._cadence = Cadence(system.learning.update_every)
        self._reset: Any = None
        self._give_up_at = time.monotonic() + _RESET_TIMEOUT
        self.ended = False
        self._controller.reset()
        resources.learner.begin(self._run)
        self._has_lock = False
        resources.plant.on_emergency = self._emergency
        self._ticker = Ticker(resources, self._tick, self._ready_in_lockstep)

    def _emergency(self) -> None:
        self._resources.plant.send(self._controller.stop("emergency stop").input)

    @property
    def _stopped(self) -> bool:
        return self._controller.last is not None and self._controller.last.mode == STOP

    def wind_down(self) -> None:
        """Return to the safe set, and then end."""
        if self.schedule.phase != STOPPING:
            self.schedule.enter(STOPPING)
            self._give_up_at = time.monotonic() + self._resources.endpoints["stop_timeout"]
        if self._resources.shadow or self._stopped or time.monotonic() >= self._give_up_at:
            self.end()

    def end(self) -> None:
        """Hand the plant to the guard or send the stop command, now."""
        if self.ended:
            return
        self.ended, plant = True, self._resources.plant
        self._ticker.cancel()
        plant.on_emergency = lambda: None
        if plant.lock and self._has_lock and plant.lock.holder == CONTROLLER:
            if (
                self._resources.endpoints["hand_over"]
                and not self._stopped
                and plant.lock.move(GUARD, CONTROLLER)
            ):
                self._say("handed over to the guard", logging.INFO)
            else:
                plant.send(self._resources.system.stop_command)
                plant.lock.move(NOBODY, CONTROLLER)
                self._say("sent the stop command", logging.INFO)
        if plant.lock:
            plant.lock.release()
        self._on_end()

    def _ready_in_lockstep(self) -> bool:
        self._resources.maintain()
        if self.schedule.phase == STOPPING:
            return True
        if self._resources.learner.waiting or not self._resources.solver.ready:
            return False
        if self.schedule.phase == LEARNING and self.schedule.step:
            self.schedule.learned()
        return self._reset is None or self._reset.done()

    def _tick(self, tick: Tick) -> None:
        resources, controller, schedule = self._resources, self._controller, self.schedule
        woke = tick.lateness() + self._ticker.lead
        if resources.plant.lock and not self._has_lock:
            # Not at activation, or the guard's last command would be held for up to two periods.
            self._has_lock = resources.plant.lock.move(CONTROLLER)
        if tick.periods != 1:
            self._break_in_time(tick)
        if schedule.phase == RESETTING and self._resetting(tick):
            self._publish(self._status(tick))
            return
        began = time.monotonic()
        measured, age = resources.plant.state_at(tick.stamp)
        if measured is None and (
            resources.shadow or (controller.last is None and began < self._give_up_at)
        ):
            controller.reset()  # Nothing has been commanded yet, so there is nothing to stop.
            self._publish(self._status(tick))
            return
        filtering = resources.system.task.objective == "filter"
        desired = resources.desired() if filtering else None
        hold = _HOLDS.get(
            schedule.phase, "no desired command" if filtering and desired is None else ""
        )
        controller.goal = resources.system.task.start if schedule.homeward else resources.goal
        allowed = (
            resources.system.timing.jitter / tick.speed - _RESERVE
            if tick.speed
            else resources.patience
        )
        resources.solver.deadline, resources.solver.missed = tick.began + allowed, False
        warm, restarted = controller.warm, controller.last is None

        decision = controller.step(measured, age, desired, hold)
        solved = time.monotonic()
        tick.wait()
        if not resources.plant.send(decision.input):
            self._say(
                "this controller was silent for too long, and the guard has taken over",
                logging.ERROR,
            )
            self.end()
            return
        lateness = tick.lateness()
        controller.record_lateness(lateness)

        if decision.plan is not None and decision.mode == PLANNED:
            resources.plan.publish(stamped(message("plan", **vars(decision.plan)), tick.stamp))
        status = self._status(
            tick,
            mode=decision.mode,
            reason=controller.describe(decision),
            input=decision.input,
            plan_index=decision.index,
            estimate=decision.start.state,
            tube_norm=decision.tube_norm,
            solve_ms=1e3 * (solved - began),
            tick_delay_ms=1e3 * woke,
            lateness_ms=1e3 * lateness,
            solver_missed=resources.solver.missed,
            measured=[] if measured is None else measured,
            age=age,
            goal=controller.goal,
            desired=[] if desired is None else desired,
            hold=hold,
            restarted=restarted,
            evaluations=resources.solver.evaluations,
            warm=warm.flat(),
        )
        self._publish(status)
        resources.diagnostics.add(status)
        self._after(decision)

    def _break_in_time(self, tick: Tick) -> None:
        if tick.periods < 0:
            self._say("the clock went back: starting afresh from the next state")
            self._await_state()
        else:
            self._say(f"{tick.periods - 1} ticks were skipped", topic="skipped")
            self._controller.interrupt()

    def _await_state(self) -> None:
        """The plant has jumped. A stop stays latched."""
        if not self._stopped:
            self._controller.reset()
            self._give_up_at = time.monotonic() + _RESET_TIMEOUT

    def _resetting(self, tick: Tick) -> bool:
        """Whether this tick belongs to the simulator's reset, and so has no command."""
        client, states = self._resources.reset_client, self._resources.plant.states
        if (
            client is None
            or self._stopped
            or (self._reset is None and not client.service_is_ready())
        ):
            return False
        if self._reset is None:
            self._reset = client.call_async(client.srv_type.Request())
            self._await_state()
        elif self._reset.done():
            states.forget_until(nanoseconds(self._reset.result().stamp))
            if self._resources.plant.state_at(tick.stamp)[0] is not None:
                self._reset = None
                self.schedule.begin()
                return False
        if time.monotonic() > self._give_up_at:
            self._controller.stop("the simulator did not reset")
        return not self._stopped

    def _status(self, tick: Tick, **fields: Any) -> Any:
        schedule, controller = self.schedule, self._controller
        status = message(
            "status",
            run=self._run,
            tick=self._ticks,
            phase=schedule.phase,
            episode=schedule.episode,
            step=schedule.step,
            caution=controller.tube.caution,
            model_version=controller.model.version,
            **fields,
        )
        return stamped(status, tick.stamp)

    def _publish(self, status: Any) -> None:
        self._resources.status.publish(status)
        self._ticks += 1

    def _after(self, decision: Decision) -> None:
        """Everything that can wait until the command is out."""
        resources, schedule, monitor = self._resources, self.schedule, self._controller.monitor
        if decision.breach:
            response = (
                "waiting on the backup policy for a validated model"
                if monitor.distrusted
                else "widening it"
            )
            self._say(
                f"the state left the certified tube ({decision.tube_norm:.2f} of its size): "
                f"{response}",
                topic=response,
            )
        if decision.mode == STOP:
            self._say(
                f"sending the stop command until the next activation: {decision.reason}",
                logging.ERROR,
                "stop",
            )
        if resources.shadow:
            self._controller.interrupt()  # The plant is not following these commands.
        else:
            self._learn(decision)
        if schedule.phase == LEARNING and schedule.step and not resources.learner.waiting:
            schedule.learned()
        elif decision.mode != STOP:
            schedule.advance(decision.start.state)
        if schedule.phase == STOPPING:
            guarded = (
                resources.endpoints["hand_over"]
                and resources.plant.lock
                and resources.plant.lock.peer_alive()
            )
            if (may_hand_over if guarded else may_stop)(resources.system, decision):
                self.end()
        resources.maintain()
        gc.collect(2 if self._ticks % 1000 == 0 else 0)

    def _learn(self, decision: Decision) -> None:
        learner, schedule = self._resources.learner, self.schedule
        closing = schedule.phase == LEARNING and schedule.step == 0
        # A simulator that will be reset only idles here, for a time that depends on the machine.
        idling = schedule.resets and schedule.phase in (LEARNING, RESETTING) and not closing
        if decision.transition and not idling:
            learner.send(decision.transition)
            update = self._cadence.update_due(self._controller.monitor)
            if (update or self._cadence.retrain_due) and schedule.phase != LEARNING:
                learner.request(self._cadence.retrain_due, schedule.done)
        if closing and decision.mode != STOP:
            learner.request(True, schedule.done)
