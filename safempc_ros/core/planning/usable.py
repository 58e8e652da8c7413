"""How much of each joint's travel and speed the safe set leaves, and what limits it."""

from typing import NamedTuple

import daqp
import numpy as np

from ..arrays import Array
from ..safety.system import System
from ..safety.tube import Tube
from .goals import nearest_rest
from .reserves import limit_behind


class Usable(NamedTuple):
    """The lowest and the highest value of a state, the limit behind each, and the declared ones."""

    ends: list[float]
    limited_by: list[str]
    declared: list[float]

    @property
    def share(self) -> float:
        """Of the declared range. NaN if that is open."""
        whole = self.declared[1] - self.declared[0]
        return (self.ends[1] - self.ends[0]) / whole if np.isfinite(whole) else float("nan")


def _furthest(system: System, direction: Array) -> tuple[float, str]:
    """In the set, with rest points taken along their tangent at the setpoint."""
    backup, rows, size = system.backup, system.terminal.relative, system.prior.states
    half = np.ptp(system.terminal.extent, axis=0) / 2
    tangent = backup.rest_at(backup.home[backup.free])[1] * half[backup.free]
    slope = np.hstack([rows.normals[:, :size] * half, rows.normals[:, size:] @ tangent])
    aim = np.pad(direction, (0, len(backup.free)))
    point, _, _, found = daqp.solve(1e-6 * np.eye(len(aim)), -aim, slope, np.ones(len(slope)))
    reach = np.abs(direction) @ (backup.setpoint + half * point[:size])
    return float(reach), limit_behind(rows.labels[int(np.argmax(found["lam"]))])


def usable(tube: Tube) -> dict[str, Usable]:
    """Per physical state. For a free position, it is where plans can hold the plant."""
    system, found = tube.system, {}
    backup, declared = system.backup, np.array(system.state_constraints.bounds())
    for k, name in enumerate(system.state_names):
        sides = []
        for side, end in zip((-1, 1), system.terminal.extent[:, k], strict=True):
            if k in backup.free:
                goal = backup.home[: len(system.state_names)].copy()
                goal[k] = end + 0.01 * (end - goal[k])
                position, limit = nearest_rest(tube, goal)
                sides.append((float(position[list(backup.free).index(k)]), limit))
            else:
                sides.append(_furthest(system, side * np.eye(system.prior.states)[k]))
        found[name] = Usable(
            [each[0] for each in sides], [each[1] for each in sides], declared[:, k].tolist()
        )
    return found
