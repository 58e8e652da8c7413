"""Where to go for a goal: the nearest rest point that can be held, and what stands in the way."""

from functools import lru_cache

import daqp
import numpy as np

from ..arrays import Array
from ..safety.certifier import Proposal, propagate
from ..safety.estimator import advance, known_from
from ..safety.tube import Tube
from .problem import Layout

_SETTLING_STEPS, _PROJECTIONS = 40, 6


@lru_cache(maxsize=4)
def _clearance(tube: Tube) -> Array:
    """How far inside each terminal row a plant at rest must be for its next plan to fit."""
    system, backup = tube.system, tube.system.backup
    known = known_from(system, backup.setpoint, backup.rest_input)
    for _ in range(_SETTLING_STEPS):
        reading = tube.stage(backup.setpoint, backup.rest_input).following[
            np.maximum(system.noise.source, 0)
        ]
        known = advance(tube, known, backup.rest_input, reading)[0]._replace(
            state=backup.setpoint, observed=backup.setpoint
        )
    shape = propagate(
        tube, known.start, Proposal(backup.rest_input[None], backup.home[backup.free])
    ).shapes[-1]
    rows = system.terminal.relative
    margins = Layout(1, (1,), 1, len(backup.gain)).margins(system)[-len(rows.limits) :]
    return np.asarray(np.minimum(rows.spread(np.pad(shape, (0, len(backup.home)))) + margins, 0.5))


def nearest_rest(tube: Tube, goal: Array) -> tuple[Array, str]:
    """The free positions to make for, and the limit that keeps them from the goal's, if any."""
    backup, rows, clearance = tube.system.backup, tube.system.terminal.relative, _clearance(tube)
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
