"""Serves `FollowJointTrajectory` in the inbox's process, from the controller's notes."""

import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.action import ActionServer, CancelResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

from ...common.endpoints import interface, nanoseconds, stamped
from .channel import Note


def _key(handle: Any) -> str:
    return uuid.UUID(bytes=bytes(handle.goal_id.uuid)).hex


class TrajectoryAction:
    """`offer` passes a trajectory and its terms to the controller, and `send` any other note."""

    def __init__(
        self,
        node: Node,
        name: str,
        joints: list[str],
        offer: Callable[[Any, Note], None],
        send: Callable[[Note], None],
    ) -> None:
        self._node, self._joints, self._offer, self._send = node, joints, offer, send
        self._kind = interface("control_msgs/action/FollowJointTrajectory")
        self._open: dict[str, tuple[Any, Future]] = {}
        self._server = ActionServer(
            node,
            self._kind,
            name,
            self._execute,
            callback_group=ReentrantCallbackGroup(),
            cancel_callback=self._cancel,
        )

    def _tolerances(self, given: list[Any]) -> list[float]:
        """As in the message's definition, 0 keeps the default and a negative one means none."""
        named = {each.name: each.position for each in given if each.position}
        values = np.array([named.get(name, 0.0) for name in self._joints])
        return list(np.where(values >= 0, values, np.inf).tolist())

    async def _execute(self, handle: Any) -> Any:
        request, answer, key = handle.request, self._kind.Result, _key(handle)
        ended = Future(executor=self._node.executor)
        self._open[key] = handle, ended
        terms = {
            "action": key,
            "path_tolerance": self._tolerances(request.path_tolerance),
            "goal_tolerance": self._tolerances(request.goal_tolerance),
            "settling": nanoseconds(request.goal_time_tolerance) / 1e9,
        }
        self._offer(request.trajectory, terms)
        request.trajectory.points = []  # rclpy keeps a goal for a quarter of an hour.
        if handle.is_cancel_requested:
            self._cancel(handle)
        result: Note = await ended
        if "refusal" in result:
            handle.abort()
            return answer(error_code=answer.INVALID_GOAL, error_string=result["refusal"])
        if result["complete"]:
            handle.succeed()
            return answer(error_code=answer.SUCCESSFUL)
        (handle.canceled if handle.is_cancel_requested else handle.abort)()
        on_the_way = result["share"] < 1
        code = answer.PATH_TOLERANCE_VIOLATED if on_the_way else answer.GOAL_TOLERANCE_VIOLATED
        return answer(error_code=code, error_string=result["reason"])

    def _cancel(self, handle: Any) -> CancelResponse:
        self._send({"kind": "cancel", "action": _key(handle), "reason": "cancelled"})
        return CancelResponse.ACCEPT

    def take(self, note: Note) -> None:
        """Pass the controller's feedback or result on to the client."""
        if note["action"] not in self._open:  # An earlier inbox accepted it.
            return
        if note["kind"] == "result":
            self._open.pop(note["action"])[1].set_result(note)
            return
        feedback = self._kind.Feedback(joint_names=self._joints)
        desired, actual = np.array(note["desired"]), np.array(note["actual"])
        for point, values in zip(
            (feedback.desired, feedback.actual, feedback.error),
            (desired, actual, desired - actual),
            strict=True,
        ):
            point.positions, point.velocities = values.tolist()
        self._open[note["action"]][0].publish_feedback(stamped(feedback, note["stamp"]))
