"""Finds the joints that wrap and can turn for ever."""

import numpy as np

from ...arrays import Array
from ..backup import Backup
from ..safe_set import SafeSet
from ..sets import Polytope
from ..turns import TURN
from .loop import BackupLoop

_PROBES = 32
# Plans count from within half a turn of the setpoint, and need some room beyond that.
_ROUND = np.linspace(-0.6 * TURN, 0.6 * TURN, _PROBES)


def endless_positions(loop: BackupLoop, wrapped: list[int], caps: Polytope) -> list[int]:
    """Those that no limit or cap concerns, that rest at any angle, and whose equations repeat."""
    backup, found = loop.backup, []
    for k in backup.free.tolist():
        limited = loop.constraints.normals[:, k].any() or caps.normals[:, k].any()
        if limited or k not in wrapped:
            continue
        inputs = backup.rests_at(_all_round(backup, k))[0][:, -len(backup.gain) :]
        if (backup.limits.excess(inputs) < 0).all() and _repeats(loop, k):
            found.append(k)
    return found


def goes_round(safe_set: SafeSet, position: int) -> bool:
    """Whether the set has rest points at every angle of a joint."""
    backup = safe_set.backup
    return bool(safe_set.holds(backup.rests_at(_all_round(backup, position))[0]).all())


def _all_round(backup: Backup, position: int) -> Array:
    return np.asarray(backup.home[backup.free] + np.outer(_ROUND, backup.free == position))


def _repeats(loop: BackupLoop, position: int) -> bool:
    """Whether a whole turn changes no rate, at random points."""
    family, rng = loop.plants.hull, np.random.default_rng(0)
    dynamics = family.dynamics
    pair = loop.backup.home[family.held[np.r_[: dynamics.continuous, -dynamics.inputs : 0]]]
    at = np.hstack([pair + rng.uniform(-1, 1, (_PROBES, len(pair))), family.sample(rng, _PROBES)])
    at[:, position] += _ROUND
    turned = at + TURN * np.eye(at.shape[1])[position]
    here, there = dynamics.derivative(at)[0], dynamics.derivative(turned)[0]
    return bool(np.allclose(here, there, 1e-9, 1e-9, equal_nan=True))
