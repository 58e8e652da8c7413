"""Where to go for a goal: the nearest rest point that can be held, and what stands in the way."""

from typing import NamedTuple

import daqp
import numpy as np

from ..arrays import Array
from ..safety.tube import Tube
from .reserves import limit_behind, needed_to_hold, reserves

# The first step goes at most this share of the travel, and each later one less. Rest points that
# lean against a wavy force would otherwise throw the search about.
_RADII = 0.4 * 0.6 ** np.arange(10)
# This share of the travel from the goal counts as there.
_THERE = 1e-3
# A goal that leaves this share of each row's room is not worth the time of a tube of its own.
_AMPLE = 0.5


def nearest_rest(tube: Tube, goal: Array) -> tuple[Array, str]:
    """The free positions to make for, and the limit that keeps them from the goal's, if any.

    Plans can hold the plant there while their own rest point lies further from the limit.
    """
    backup, terminal, size = (
        tube.system.backup,
        tube.system.terminal,
        len(tube.system.backup.setpoint),
    )
    rows, wanted, count = terminal.relative, goal[backup.free], len(backup.free)
    rest = backup.rest_at(wanted)[0]
    room = -rows.excess(np.append(backup.state_at(rest), rest))
    if (room >= reserves(tube).at_rest).all() and (
        room.min() > _AMPLE or (room >= needed_to_hold(tube, rest)).all()
    ):
        return wanted, ""
    width, binding = np.tile(np.ptp(terminal.extent, axis=0)[backup.free], 2), 0
    edge = terminal.edges(np.clip(wanted, *terminal.extent[:, backup.free])[None])[0]
    limits = rows.limits - needed_to_hold(tube, edge)
    # The variables are where the plant is held, and the plans' rest point.
    positions, weights = np.tile(edge[backup.free], 2), np.repeat([1.0, 1e-4], count)
    for radius in _RADII:
        (held, moves), (rest, tangent) = (backup.rest_at(each) for each in np.split(positions, 2))
        slope = np.hstack(
            [rows.normals[:, :size] @ backup.state_at(moves.T).T, rows.normals[:, size:] @ tangent]
        )
        room = limits - rows.normals @ np.append(backup.state_at(held), rest)
        pull = weights * (positions - np.tile(wanted, 2)) / width
        step, _, status, found = daqp.solve(np.diag(weights), pull, slope * width, room)
        if (longest := np.abs(step).max()) > radius:
            step *= radius / longest
        if status <= 0 or not all(
            np.isfinite(backup.rest_at(each)[0]).all()
            for each in np.split(positions + step * width, 2)
        ):
            break
        positions, binding = positions + step * width, int(np.argmax(found["lam"]))
        if longest < _THERE / 100:
            break
    if (np.abs(positions[:count] - wanted) < _THERE * width[:count]).all():
        return wanted, ""
    return positions[:count], limit_behind(rows.labels[binding])


class Aim(NamedTuple):
    """`Request.targets`, why the goal is out of reach, and by what share of the declared travel."""

    targets: Array
    obstacle: str
    miss: float


def _declared_travel(tube: Tube) -> Array:
    return np.asarray(
        np.ptp(tube.system.declared.safe_set.extent[:, tube.system.backup.free], axis=0)
    )


def beyond(tube: Tube, positions: Array, room: float) -> float:
    """How far the safe set ends short of leaving room around rows of free positions.

    Both are shares of the declared travel.
    """
    lower, upper = tube.system.terminal.extent[:, tube.system.backup.free]
    outside = np.maximum(lower - positions, positions - upper) / _declared_travel(tube)
    return float((outside + room).max(initial=0.0))


def aim(tube: Tube, goal: Array, stages: int) -> Aim:
    """For a performance trajectory of so many stages."""
    system, backup, n = tube.system, tube.system.backup, len(goal)
    if not len(backup.free):
        row, refusal = system.prior.lift(goal, backup.rest_input), system.refusal(goal)
        obstacle = refusal and f"the goal cannot be held: {refusal}"
        return Aim(np.tile(row, (stages + 1, 1)), obstacle, 0.0)
    position, limit = nearest_rest(tube, goal)
    rest = backup.rest_at(position, tube.resting)[0]
    rest = rest if np.isfinite(rest).all() else backup.rest_at(position)[0]
    reachable, names = goal.copy(), np.array(system.state_names)
    reachable[backup.free] = position
    typical = backup.rest_at(position)[0][:n]
    if (odd := np.abs(reachable - typical) > system.task.start_tolerance).any():
        reason = f"the plant cannot rest with {names[odd][0]} = {goal[odd][0]:.3g}"
    else:
        reason = ""
    if limit:
        place = ", ".join(
            f"{name} = {value:.3g}"
            for name, value in zip(names[backup.free], position, strict=True)
        )
        reason = f"'{limit}' stands in the way of the goal: making for {place}"
    rows = [*[system.prior.lift(reachable, rest[n:])] * stages, rest[backup.family.held]]
    miss = np.linalg.norm((position - goal[backup.free]) / _declared_travel(tube))
    return Aim(np.array(rows), reason, float(miss))
