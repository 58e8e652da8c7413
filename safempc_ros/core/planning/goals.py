"""Where to go for a goal: the nearest rest point that can be held, and what stands in the way."""

import daqp
import numpy as np

from ..arrays import Array
from ..safety.tube import Tube
from .reserves import reserves

_PROJECTIONS = 6


def nearest_rest(tube: Tube, goal: Array) -> tuple[Array, str]:
    """The free positions to make for, and the limit that keeps them from the goal's, if any."""
    backup, rows, clearance = (
        tube.system.backup,
        tube.system.terminal.relative,
        reserves(tube).at_rest,
    )
    lift = np.eye(len(backup.home))[
        np.r_[backup.family.held[: len(backup.setpoint)], : len(backup.home)]
    ]
    on_rest, wanted = rows.normals @ lift, goal[backup.free]
    rest = backup.rest_at(wanted)[0]
    if (on_rest @ rest - rows.limits + clearance <= 0).all():
        return wanted, ""
    width = np.ptp(tube.system.terminal.extent, axis=0)[backup.free]
    position, binding = tube.system.terminal.edge(wanted)[backup.free], 0
    for _ in range(_PROJECTIONS):
        rest, tangent = backup.rest_at(position)
        room = rows.limits - clearance - on_rest @ rest
        step, _, status, found = daqp.solve(
            np.eye(len(width)), (position - wanted) / width, on_rest @ tangent * width, room
        )
        if status <= 0 or not np.isfinite(backup.rest_at(position + step * width)[0]).all():
            break
        position, binding = position + step * width, int(np.argmax(found["lam"]))
    return position, rows.labels[binding].split(" after ")[0].removesuffix(" at rest")


def aim(tube: Tube, goal: Array) -> tuple[Array, Array, str]:
    """A row of `Request.targets`, the terminal row, and why the goal is out of reach."""
    system, backup, n = tube.system, tube.system.backup, len(goal)
    if not len(backup.free):
        row, refusal = system.prior.lift(goal, backup.rest_input), system.refusal(goal)
        return row, row, refusal and f"the goal cannot be held: {refusal}"
    position, limit = nearest_rest(tube, goal)
    rest = backup.rest_at(position, tube.bound.parameters)[0]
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
    return system.prior.lift(reachable, rest[n:]), rest[backup.family.held], reason
