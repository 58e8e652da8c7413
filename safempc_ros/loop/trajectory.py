"""Follows a trajectory of the joints, with preview, as far and as fast as is safe."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, PPoly

from ..core.arrays import Array
from ..core.planning.approach import CLOSING, approach
from ..core.planning.planner import Controller
from ..core.planning.problem import durations
from ..core.planning.reserves import usable_speeds
from ..core.safety.controller import STOP, Decision
from ..core.safety.system import System
from ..core.safety.tube import Tube
from ..errors import InputError, suggest
from ..plants.joints import JointMap

#: How far a joint may be from its path, and from the end of it, in radians or metres.
PATH_TOLERANCE, GOAL_TOLERANCE = 0.2, 0.02
#: Seconds after the end within which the plant must arrive.
SETTLING = 2.0
# Beyond this distance from the path, the way back to it is as gentle as that to a goal.
_NEAR = 0.02
_LONGEST, _MOST_CHECKS = 3600.0, 4000
# At so many points a path is compared with each safe set.
_PATH_POINTS = 50


class Trajectory:
    """Positions of all joints at some seconds from the start. Between them it is cubic.

    Without velocities, it begins and ends at rest and overshoots no point. If the first time is
    after 0, it begins where the plant is.
    """

    def __init__(
        self, times: ArrayLike, positions: ArrayLike, velocities: ArrayLike | None = None
    ) -> None:
        try:
            self.times, self.positions = np.array(times, float), np.array(positions, float)
            self.velocities = None if velocities is None else np.array(velocities, float)
        except (TypeError, ValueError):
            raise InputError("trajectory: expected rows of numbers, all of one length") from None
        given = [self.positions] if self.velocities is None else [self.positions, self.velocities]
        if self.times.ndim != 1 or self.positions.ndim != 2 or not self.positions.size:
            raise InputError("trajectory: expected a list of times, and a row for each")
        if any(each.shape != (len(self.times), self.positions.shape[-1]) for each in given):
            raise InputError(f"trajectory: expected one row for each of {len(self.times)} times")
        if not all((np.abs(each) < 1e6).all() for each in given):
            raise InputError("trajectory: expected finite positions and velocities")
        if not (
            self.times[0] >= 0 and (np.diff(self.times) > 1e-9).all() and self.times[-1] <= _LONGEST
        ):
            raise InputError(f"trajectory: times must increase, from 0 up to {_LONGEST:g} s")

    @classmethod
    def from_message(cls, message: Any, joints: JointMap) -> "Trajectory":
        """From a `trajectory_msgs/JointTrajectory`, which is in the driver's coordinates."""
        names: Sequence[str] = list(message.joint_names)
        for name in set(names) - set(joints.names):
            raise InputError(f"trajectory: unknown joint '{name}'; {suggest(name, joints.names)}")
        if sorted(names) != sorted(joints.names):
            raise InputError(f"trajectory: expected each of {', '.join(joints.names)} once")
        points, order = message.points, [names.index(name) for name in joints.names]
        moving = all(len(point.velocities) for point in points)
        raw = cls(
            [point.time_from_start.sec + 1e-9 * point.time_from_start.nanosec for point in points],
            [point.positions for point in points],
            [point.velocities for point in points] if moving else None,
        )
        if raw.positions.shape[1] != len(names):
            raise InputError(f"trajectory: expected {len(names)} positions in each point")
        return cls(
            raw.times,
            joints.signs * (raw.positions[:, order] - joints.offsets),
            None if raw.velocities is None else joints.signs * raw.velocities[:, order],
        )

    def spline(self, state: Array, joints: JointMap) -> PPoly:
        """The positions over time, for a plant that is in this state at 0."""
        times, velocities = self.times, self.velocities
        positions = (
            self.positions + joints.nearest(self.positions[0], state[::2]) - self.positions[0]
        )
        if times[0] > 0:
            times, positions = np.append(0.0, times), np.vstack([state[::2], positions])
            velocities = None if velocities is None else np.vstack([state[1::2], velocities])
        if len(times) == 1:
            return PPoly(positions[None], [0.0, 1e-6])
        if velocities is None:
            velocities = PchipInterpolator(times, positions)(times, 1)
            velocities[[0, -1]] = 0.0
        return CubicHermiteSpline(times, positions, velocities)


def require_followable(system: System, trajectory: Trajectory) -> None:
    """Refuse a trajectory that does not suit the plant."""
    if system.task.objective != "quadratic" or not len(system.backup.free):
        raise InputError("trajectory: needs task.objective quadratic, and backup.rest_anywhere")
    if trajectory.positions.shape[1] != len(names := system.state_names[::2]):
        raise InputError(f"trajectory: expected positions of {', '.join(names)}")


class Course(NamedTuple):
    """A trajectory as it will be followed. Only making this takes time by the number of points.

    Attributes:
        spline: The positions over the trajectory's own seconds.
        end: Up to which of those seconds it may be followed.
        speeds: The lowest and the highest speed of each joint until then.
        remarks: Why it ends early.
    """

    spline: PPoly
    end: float
    speeds: list[list[float]]
    remarks: list[str]

    @classmethod
    def of(cls, system: System, joints: JointMap, trajectory: Trajectory, state: Array) -> "Course":
        """For a plant that is in this state at the start."""
        require_followable(system, trajectory)
        spline = trajectory.spline(state, joints)
        return cls(spline, *_safe_part(system, spline))


class Result(NamedTuple):
    """How a trajectory ended.

    Attributes:
        complete: Whether all of it was followed, at its own pace, to its end.
        reason: Why not. Empty if it was.
        share: How much of its duration was followed.
        error: The root mean square distance of the measured positions from it.
    """

    complete: bool
    reason: str
    share: float
    error: float


class Following:
    """Steers a controller's plans. Call `advance` after each step, until there is a `result`.

    The path is kept, since only its planner knows what is beside it. So one that is too fast is
    slowed down as a whole, one that leaves the limits ends there, and a plant that strays stops.

    Attributes:
        goal: The state to hold once it is over.
    """

    def __init__(
        self, controller: Controller, course: Course, state: Array, wait: float = 0.0
    ) -> None:
        system = self._system = controller.system
        self._controller, joints = controller, len(state) // 2
        self._spline, self._end, self._remarks = course.spline, course.end, list(course.remarks)
        self._path = self._spline(np.linspace(0, self._end, _PATH_POINTS))
        tube = controller.planner.best_for(controller.tubes.options(), self._path)
        haste = (np.array(course.speeds) / usable_speeds(tube)).max(axis=0)
        #: How many of the trajectory's own seconds pass in a second.
        self._pace = 1 / max(float(haste.max()), 1.0)
        if self._pace < 1:
            name = system.state_names[2 * int(haste.argmax()) + 1]
            self._remarks.append(
                f"slowed to {self._pace:.0%} of its speed, to keep {name} in the safe set"
            )
        self._duration = float(self._spline.x[-1])
        self._steps = durations(system) or (1,) * system.planner.safety_horizon
        steps = np.array(self._steps)
        #: The last state, if it was too far from the path to be pulled back stiffly.
        self._astray: Array | None = None
        self._ahead = system.prior.period * np.append(0, steps.cumsum())
        self.time, self._squares, self._count = -wait, 0.0, 0
        self.path_tolerance = np.full(joints, PATH_TOLERANCE)
        self.goal_tolerance, self.settling = np.full(joints, GOAL_TOLERANCE), SETTLING
        self.result: Result | None = None
        self.goal = self.states(np.array([np.inf]))[0]
        self._inputs = np.tile(system.holding(state), (len(steps), 1))

    def begin(self) -> None:
        """Take over the controller's plans."""
        self._controller.planner.preview, self._controller.planner.path = self._targets, self._path

    def states(self, times: Array) -> Array:
        """The physical states that are asked for, at some seconds from the start."""
        along = np.clip(times * self._pace, 0.0, self._end)
        speeds = self._pace * self._spline(along, 1) * ((times >= 0) & (along < self._end))[:, None]
        return np.stack([self._spline(along), speeds], axis=2).reshape(len(times), -1)

    def _targets(self, tube: Tube) -> Array:
        """Each stage's input is that under which the model keeps up, after one Newton step."""
        family, times = self._system.family, self.time + self._ahead
        n, m, period = family.dynamics.outputs, family.dynamics.inputs, family.dynamics.period
        middles = (times[:-1] + times[1:] - period) / 2
        ends, before, after = np.split(self.states(np.r_[times[1:], middles, middles + period]), 3)
        following, jacobian, _ = tube.bound.band.linearise(
            tube.dynamics, np.hstack([before, self._inputs])[:, family.held], tube.bound.parameters
        )
        effect = (jacobian[:, 1:n:2] @ np.eye(n + m)[family.held])[:, :, n:]
        turned, missing = effect.transpose(0, 2, 1), (after - following[:, :n])[:, 1::2, None]
        step = np.linalg.solve(turned @ effect + 1e-12 * np.eye(m), turned @ missing)[:, :, 0]
        self._inputs = np.clip(
            self._inputs + np.nan_to_num(step), *self._system.backup.input_bounds
        )
        rows = np.hstack([ends, self._inputs])[:, family.held]
        rows = np.vstack([rows, rows[-1:]])
        if self._astray is None or self._system.task.acceleration is None:
            return rows
        # A leap back to the path would fit no tube, so make for a point ahead on it.
        rows[:, :n] = self.states(np.array([self.time + 1 / CLOSING]))
        return approach(self._system, self._astray, rows, self._steps)

    def advance(self, decision: Decision) -> None:
        """Judge the step that was just taken, and move on by one period."""
        state, names = decision.start.state[: len(self.goal)], self._system.state_names[::2]
        wanted = self.states(np.array([self.time]))[0]
        state = self._system.turns.nearest(state, wanted)
        errors = np.abs(state - wanted)[::2]
        near = _NEAR if self._astray is None else _NEAR / 2
        self._astray = state if errors.max() > near else None
        overtime = self.time - self._end / self._pace
        if self.time >= 0 >= overtime:
            self._squares, self._count = (
                self._squares + errors @ errors / len(errors),
                self._count + 1,
            )
        allowed = self.path_tolerance if overtime < 0 else self.goal_tolerance
        worst = int((errors / allowed).argmax())
        off = f"{names[worst]} was {errors[worst]:.2g} off" * bool(errors[worst] > allowed[worst])
        if decision.mode == STOP:
            self.cancel(f"the controller sent the stop command: {decision.reason}")
        elif overtime < 0 and off:
            self.cancel(f"stopped at {max(self.time, 0):.2f} s, where {off} the path")
        elif overtime >= 0 and (not off or overtime >= self.settling):
            self._finish(off and f"{off} the end after {self.settling:g} s")
        self.time += self._system.prior.period

    def cancel(self, reason: str) -> None:
        """Give up, and come to rest."""
        if last := self._controller.last:
            self.goal = self._controller.tube.system.terminal.best_rest(last.start.state)[
                : len(self.goal)
            ]
        self._finish(reason)

    def _finish(self, reason: str) -> None:
        reason = "; ".join(filter(None, [*self._remarks, reason]))
        share = float(np.clip(self.time * self._pace, 0, self._end)) / self._duration
        error = float(np.sqrt(self._squares / max(self._count, 1)))
        self.result = Result(not reason, reason, share, error)
        self._controller.planner.preview, self._controller.goal = None, self.goal


def _safe_part(system: System, spline: PPoly) -> tuple[float, list[list[float]], list[str]]:
    """Up to which of its own seconds it may be followed, its speeds until then, and why."""
    period, end = system.prior.period, float(spline.x[-1])
    times = np.linspace(0, end, min(int(end / period) + 2, _MOST_CHECKS))
    times, limits, remarks = np.union1d(times, spline.x), system.state_constraints, []
    excess = spline(times) @ limits.normals[:, ::2].T - limits.limits
    broken = (excess > 0) & ~limits.normals[:, 1::2].any(axis=1)
    if broken.any():
        first = int(broken.any(axis=1).argmax())
        label, times = limits.labels[int(broken[first].argmax())], times[: max(first, 1)]
        end = float(times[-1])
        remarks.append(
            f"followed up to {end:.2f} s of {spline.x[-1]:.2f} s, where it breaks '{label}'"
        )
    speeds = spline(times, 1)
    return end, [speeds.min(axis=0).tolist(), speeds.max(axis=0).tolist()], remarks
