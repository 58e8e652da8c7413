"""Takes trajectories from a topic, and from an action where control_msgs is installed."""

import logging
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from rclpy.action import ActionServer, CancelResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future

from ...bringup.interfaces import TRAJECTORY_ACTION
from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...core.safety.controller import STOP, Decision
from ...errors import InputError
from ...loop.trajectory import Following, Result, Trajectory
from ...plants.joints import JointMap
from ..common.endpoints import Endpoints, interface, message, nanoseconds, stamped

_FEEDBACK_SECONDS = 0.1
_INACTIVE = "the controller is not active"


class Trajectories:
    """At most one is followed, and a new one replaces it. `set_goal` gets where it leaves off.

    Attributes:
        obstacle: Why none can be followed now. Empty if one can.
    """

    def __init__(
        self,
        endpoints: Endpoints,
        controller: Controller,
        joints: JointMap,
        set_goal: Callable[[Array], None],
    ) -> None:
        self._endpoints, self._controller, self._joints = endpoints, controller, joints
        self._set_goal, self.obstacle = set_goal, _INACTIVE
        self._following: Following | None = None
        self._handle: Any = None
        self._done, self._since_feedback = Future(), 0.0
        self._results = endpoints.publisher("trajectory_result")
        endpoints.subscribe("joint_trajectory", self._on_topic)
        if find_spec("control_msgs") and find_spec("control_msgs.action"):
            self._action = interface("control_msgs/action/FollowJointTrajectory")
            server = ActionServer(
                endpoints.node,
                self._action,
                TRAJECTORY_ACTION,
                self._execute,
                callback_group=ReentrantCallbackGroup(),
                cancel_callback=lambda _: CancelResponse.ACCEPT,
            )
            endpoints.on_close(server.destroy)

    def _start(self, received: Any) -> Following:
        """A trajectory that is refused leaves the current one alone."""
        trajectory, last = Trajectory.from_message(received, self._joints), self._controller.last
        if self.obstacle or last is None or last.mode == STOP:
            raise InputError(f"trajectory: {self.obstacle or 'the controller is not in control'}")
        wait = max(nanoseconds(received.header.stamp) - self._endpoints.now(), 0) / 1e9
        state = last.start.state[: 2 * len(self._joints.names)]
        following = Following(self._controller, self._joints, trajectory, state, wait)
        self.cancel("replaced by a new trajectory")
        self._following, self._done = following, Future(executor=self._endpoints.node.executor)
        following.begin()
        return following

    def _on_topic(self, received: Any) -> None:
        if not received.points:
            self.cancel("cancelled by an empty trajectory")
            return
        try:
            self._start(received)
        except InputError as error:
            self._report(f"refused: {error}", logging.WARNING)

    async def _execute(self, handle: Any) -> Any:
        request, answer = handle.request, self._action.Result
        try:
            following = self._start(request.trajectory)
        except InputError as error:
            self._report(f"refused: {error}", logging.WARNING)
            handle.abort()
            return answer(error_code=answer.INVALID_GOAL, error_string=str(error))
        for own, given in (
            (following.path_tolerance, request.path_tolerance),
            (following.goal_tolerance, request.goal_tolerance),
        ):
            # As in the message's definition, 0 keeps the default and a negative one means none.
            for each in given:
                if each.position and each.name in self._joints.names:
                    own[self._joints.names.index(each.name)] = (
                        each.position if each.position > 0 else np.inf
                    )
        following.settling = nanoseconds(request.goal_time_tolerance) / 1e9 or following.settling
        self._handle = handle
        result: Result = await self._done
        if result.complete:
            handle.succeed()
            return answer(error_code=answer.SUCCESSFUL)
        (handle.canceled if handle.is_cancel_requested else handle.abort)()
        code = (
            answer.PATH_TOLERANCE_VIOLATED if result.share < 1 else answer.GOAL_TOLERANCE_VIOLATED
        )
        return answer(error_code=code, error_string=result.reason)

    def advance(self, decision: Decision, periods: int, obstacle: str) -> None:
        """Call this after each step, which came this many periods after the last."""
        self.obstacle = obstacle
        if (following := self._following) is None:
            return
        if self.obstacle or (self._handle and self._handle.is_cancel_requested):
            self.cancel(self.obstacle or "cancelled")
            return
        period = self._controller.system.prior.period
        following.time += max(periods - 1, 0) * period
        self._since_feedback += period
        if self._handle and self._since_feedback >= _FEEDBACK_SECONDS:
            self._send_feedback(following, decision)
        following.advance(decision)
        self._conclude()

    def _send_feedback(self, following: Following, decision: Decision) -> None:
        feedback, self._since_feedback = self._action.Feedback(joint_names=self._joints.names), 0.0
        desired = np.array(self._joints.readings(following.states(np.array([following.time]))[0]))
        actual = np.array(self._joints.readings(decision.start.state[: desired.size]))
        for point, values in zip(
            (feedback.desired, feedback.actual, feedback.error),
            (desired, actual, desired - actual),
            strict=True,
        ):
            point.positions, point.velocities = values.tolist()
        self._handle.publish_feedback(stamped(feedback, self._endpoints.now()))

    def suspend(self) -> None:
        """There are no more steps until further notice."""
        self.obstacle = _INACTIVE
        self.cancel(_INACTIVE)

    def cancel(self, reason: str) -> None:
        """End the current one, if there is one."""
        if self._following:
            self._following.cancel(reason)
            self._conclude()

    def _conclude(self) -> None:
        if self._following and (result := self._following.result):
            self._set_goal(self._following.goal)
            self._following = self._handle = None
            self._done.set_result(result)
            if result.complete:
                self._report(f"complete: the error was {result.error:.2g}", logging.INFO)
            else:
                self._report(f"incomplete: {result.reason}", logging.WARNING)

    def _report(self, text: str, level: int) -> None:
        self._endpoints.say(f"trajectory {text}", level, topic=text.partition(":")[0])
        self._results.publish(message("trajectory_result", data=text))
