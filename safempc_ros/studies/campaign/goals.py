"""Goals within the limits, on them and beyond, which may flip at full speed."""

import numpy as np

from ...core.arrays import Array
from .rig import Rig
from .world.truth import between

# Goals lie within this multiple of the safe set's extent, so some cannot be held.
_REACH = 1.4
_TACTICS = {"a goal": 0.4, "a goal on a limit": 0.15, "flipping goals": 0.45}
# A goal flips once the speed grows by less than this share in a step, and is above this one.
_FLAT, _MOVING = 0.01, 0.1


class Goals:
    """Keeps to one tactic. Call it once per tick.

    Attributes:
        name: The tactic, which is drawn unless one is given.
    """

    def __init__(self, rig: Rig, name: str = "") -> None:
        self._rig, rng, system = rig, rig.rng, rig.system
        self.name = name or str(rng.choice(list(_TACTICS), p=list(_TACTICS.values())))
        self._free = system.backup.free
        if not len(self._free):
            self._free = np.flatnonzero(system.task.weights[::2]) * 2
        home = system.backup.home[self._free]
        self._ends = home + _REACH * (rig.extent[:, self._free] - home)
        self._shares, self._speed = rng.random(len(self._free)), 0.0
        if self.name != "a goal":
            limits = np.array(system.state_constraints.bounds())[:, self._free]
            limits = home + rng.choice([1.0, _REACH]) * (limits - home)
            self._ends = np.where(np.isfinite(limits), limits, self._ends)
            self._shares = np.round(self._shares)
        self._aim()

    def __call__(self) -> None:
        """Flip the goal, if that is the tactic and the plant gets no faster on its way there."""
        rig, before = self._rig, self._speed
        heading = np.sign(rig.controller.goal - rig.true.state)[self._free]
        speeds = heading * rig.true.state[self._free + 1] / rig.top_speeds[self._free // 2]
        self._speed = speeds.max(initial=0.0)
        if self.name == "flipping goals" and _MOVING < self._speed < (1 + _FLAT) * before:
            self._shares = 1 - self._shares
            rig.record.counts["goal_flips"] += 1
            self._aim()

    def _aim(self) -> None:
        rig, self._speed = self._rig, 0.0
        goal: Array = rig.system.task.goal.copy()
        goal[self._free] = between(self._ends[0], self._ends[1], self._shares)
        rig.controller.goal = goal
        rig.record.counts["goals"] += 1
        rig.record.counts["goals_out_of_reach"] += bool(rig.controller.obstacle)
