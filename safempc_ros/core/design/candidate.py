"""The first candidate for a safe set: what the linearised backup loop allows within all limits."""

import numpy as np

from ..arrays import Array
from ..model.family import Family
from ..safety.options import BRAKING, Outline
from ..safety.sets import half_widths, image
from ..safety.verification.loop import BackupLoop
from .rows import Rows, input_limits

# How far rest points go in a position that nothing limits, and in one that wraps with an end.
_UNLIMITED, _WRAPPED = 4 * np.pi, 0.85 * np.pi
# A limit this far away stands for none, as a URDF's often does.
_NO_LIMIT = 1e5
# Decoupled joints are asked for at most this share of their speed limit per time constant.
_GENTLE = 0.8
# Their rest point may be as far as that takes from this share of the limit, and always this share
# of the way that the limit allows in one time constant.
_STOPPED_FROM, _LEAST_REACH = 0.75, 0.65


def accelerations(family: Family, anchor: Array) -> Array:
    """The slope in z of each joint's acceleration at the setpoint, if the input acted at once."""
    dynamics, n = family.dynamics, family.dynamics.outputs
    pair = family.held[np.r_[: dynamics.continuous, -dynamics.inputs : 0]]
    slope = dynamics.derivative(np.append(anchor[pair], family.middle))[1][1:n:2, : len(pair)]
    return np.asarray(slope @ np.eye(dynamics.size)[np.where(pair < n, pair, pair - len(anchor))])


def candidate(
    loop: BackupLoop, outline: Outline, most_travel: Array | None = None, demand: float = 1.0
) -> Rows:
    """Its first limits are the loop's constraints, and the next its input limits.

    `most_travel` has the lowest and the highest free positions that rest points may have. The
    policy may ask for `demand` times what the input limits leave, and is then cut off.
    """
    backup, width = loop.backup, loop.backup.family.dynamics.size
    limits = loop.constraints.embed(width)
    limits = limits.intersect(backup.limits.embed(width, len(backup.setpoint)))
    limits = limits.intersect(outline.caps.embed(width))
    centre, (low, high) = backup.home[backup.free], loop.constraints.bounds()
    # A plant that cannot go all the way round stays clear of where its first reading jumps.
    wraps = np.isin(backup.free, outline.wrapping_with_an_end)
    ends = np.array([low[backup.free], high[backup.free]])
    far = centre + np.outer([-1, 1], np.where(wraps, _WRAPPED, _UNLIMITED))
    unlimited = np.abs(ends - centre) > _NO_LIMIT
    travel = np.where(wraps, np.clip(ends, *far), np.where(unlimited, far, ends))
    if most_travel is not None:
        travel = np.clip(travel, *most_travel)
    rows = Rows(loop, limits, travel, outline.names)
    inputs = input_limits(loop)
    rows.shares[inputs] = demand
    if demand > 1:
        # Noise saturates it for moments anyway, so that much does no harm even beside a limit.
        asked = rows.normals[inputs] @ rows.futures[0]
        rows.leeway[inputs] = half_widths(image(asked, loop.observer.error)) / demand
    if outline.decoupled:
        _limit_stops(loop, rows, np.column_stack([high, -low])[1::2], outline.names)
    rows.extend(range(len(limits.limits)))
    return rows


def _limit_stops(loop: BackupLoop, rows: Rows, speeds: Array, names: tuple[str, ...]) -> None:
    """A joint that stops gently hardly disturbs the others. Its rest point is then further.

    But the gain suits the inertia at that point, so it is no further than such a stop needs.
    `speeds` has each joint's limits, forwards and backwards.
    """
    backup, changes = loop.backup, accelerations(loop.backup.family, loop.backup.anchor)
    gains = np.abs(changes @ np.vstack([np.eye(len(backup.setpoint)), backup.gain]))
    owners = []
    for k in np.flatnonzero(np.isfinite(speeds).any(axis=1)):
        name, (stiffness, damping) = names[2 * k], gains[k, 2 * k : 2 * k + 2]
        braking = _GENTLE * speeds[k].min() * np.sqrt(stiffness)
        needed = (_STOPPED_FROM * speeds[k] * damping - braking) / stiffness
        reaches = np.maximum(needed, _LEAST_REACH * speeds[k] / np.sqrt(stiffness))
        ahead = -np.eye(changes.shape[1])[2 * k]
        for side, reach in zip((1, -1), reaches, strict=True):
            owners.append(rows.add_limit(side * changes[k] / braking, f"{BRAKING} {name}"))
            if 2 * k in backup.free and np.isfinite(reach):
                owners.append(
                    rows.add_limit(side * ahead / reach, f"the stopping distance of {name}")
                )
    rows.extend(owners)
