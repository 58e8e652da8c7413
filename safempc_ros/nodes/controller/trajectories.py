"""Follows the trajectories that the inbox has prepared, and says how each one ended."""

import logging
from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...core.safety.controller import STOP, Decision
from ...loop.trajectory import Course, Following
from ...plants.joints import JointMap
from ..common.endpoints import Endpoints, message
from .inbox.channel import Note, mapped_spline
from .inbox.process import Inbox

_FEEDBACK_SECONDS = 0.1
_INACTIVE = "the controller is not active"
_NOT_IN_CONTROL = "the controller is not in control"


class Trajectories:
    """At most one is followed, and a new one replaces it. `set_goal` gets where it leaves off.

    Attributes:
        obstacle: Why none can be followed now. Empty if one can.
    """

    def __init__(
        self,
        endpoints: Endpoints,
        inbox: Inbox,
        controller: Controller,
        joints: JointMap,
        set_goal: Callable[[Array], None],
    ) -> None:
        self._endpoints, self._controller, self._joints = endpoints, controller, joints
        self._inbox, self._set_goal, self.obstacle = inbox, set_goal, _INACTIVE
        self._size = 2 * len(joints.names)
        self._following: Following | None = None
        #: Names the action's goal, if the current trajectory is one.
        self._action: str | None = None
        self._since_feedback = 0.0
        self._results = endpoints.publisher("trajectory_result")
        inbox.handlers |= {"trajectory": self._on_trajectory, "cancel": self._on_cancel}

    def _on_trajectory(self, note: Note) -> None:
        """A trajectory that is refused leaves the current one alone."""
        last, action = self._controller.last, note.get("action")
        if self.obstacle or last is None or last.mode == STOP or "data" not in note:
            refusal = note.get("refusal") or f"trajectory: {self.obstacle or _NOT_IN_CONTROL}"
            self._report(f"refused: {refusal}", logging.WARNING)
            if action:
                self._inbox.send({"kind": "result", "action": action, "refusal": refusal})
            return
        spline = mapped_spline(note["data"], note["shape"])
        course = Course(spline, note["end"], note["speeds"], note["remarks"])
        wait = max(note["stamp"] - self._endpoints.now(), 0) / 1e9
        following = Following(self._controller, course, last.start.state[: self._size], wait)
        if action:
            for own, given in (
                (following.path_tolerance, note["path_tolerance"]),
                (following.goal_tolerance, note["goal_tolerance"]),
            ):
                np.copyto(own, given, where=np.array(given) > 0)
            following.settling = note["settling"] or following.settling
        self.cancel("replaced by a new trajectory")
        self._following, self._action = following, action
        following.begin()

    def _on_cancel(self, note: Note) -> None:
        if "action" not in note or note["action"] == self._action:
            self.cancel(note["reason"])

    def advance(self, decision: Decision, periods: int, obstacle: str) -> None:
        """Call this after each step, which came this many periods after the last."""
        self.obstacle, period = obstacle, self._controller.system.prior.period
        self._offer_start(None if obstacle else decision.start.state[: self._size])
        if obstacle:
            self.cancel(obstacle)
        elif self._following:
            self._following.time += max(periods - 1, 0) * period
        # One that came during the last period starts at this step.
        self._inbox.read()
        if (following := self._following) is None:
            return
        self._since_feedback += period
        if self._action and self._since_feedback >= _FEEDBACK_SECONDS:
            self._send_feedback(following, decision)
        following.advance(decision)
        self._conclude()

    def _offer_start(self, state: Array | None) -> None:
        self._inbox.state.write(np.full(self._size, np.nan) if state is None else state)

    def _send_feedback(self, following: Following, decision: Decision) -> None:
        self._since_feedback = 0.0
        states = following.states(np.array([following.time]))[0], decision.start.state[: self._size]
        desired, actual = np.array([self._joints.readings(each) for each in states]).tolist()
        note = {"kind": "feedback", "action": self._action, "stamp": self._endpoints.now()}
        self._inbox.send(note | {"desired": desired, "actual": actual}, needed=False)

    def suspend(self) -> None:
        """There are no more steps until further notice."""
        self.obstacle = _INACTIVE
        self._offer_start(None)
        self.cancel(_INACTIVE)

    def cancel(self, reason: str) -> None:
        """End the current one, if there is one."""
        if self._following:
            self._following.cancel(reason)
            self._conclude()

    def _conclude(self) -> None:
        if self._following and (result := self._following.result):
            self._set_goal(self._following.goal)
            if self._action:
                self._inbox.send({"kind": "result", "action": self._action, **result._asdict()})
            self._following = self._action = None
            if result.complete:
                self._report(f"complete: the error was {result.error:.2g}", logging.INFO)
            else:
                self._report(f"incomplete: {result.reason}", logging.WARNING)

    def _report(self, text: str, level: int) -> None:
        self._endpoints.say(f"trajectory {text}", level, topic=text.partition(":")[0])
        self._results.publish(message("trajectory_result", data=text))
