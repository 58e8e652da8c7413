"""Room that plans leave unused where they can, so that the next tick has a plan too.

The safe set holds a tube now, but not the next tick's: an error that the backup policy would have
damped by then is back at its full size, and the estimate has moved.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..safety.certifier import steps_of
from ..safety.estimator import advance, known_from
from ..safety.options import BRAKING
from ..safety.tube import Start, Tube
from .approach import USABLE_SPEED
from .problem import MARGIN, state_wishes

_SETTLING_STEPS = 30
# Two models with two certificates, each with and without caution.
_TUBES = 8
# The share of a one-step tube that is kept for the estimate to move by, and the most that is kept.
_SPARE, _MOST = 0.35, 0.4
# Of the room that a tube leaves in the safe set, at most this share is kept.
_MOST_OF_ROOM = 0.15
# However wide the tube, a reference keeps this share of the safe set's speeds, so that it ends.
_SLOWEST = 0.1


class Reserves(NamedTuple):
    """By state row and terminal row; what a plant at rest needs of the latter; by state wish."""

    states: Array
    terminal: Array
    at_rest: Array
    wishes: Array


def limit_behind(label: str) -> str:
    """The limit that a row of the safe set stands for."""
    return label.split(" after ")[0].removesuffix(" at rest")


@lru_cache(maxsize=_TUBES)
def usable_speeds(tube: Tube) -> Array:
    """The lowest and highest speed of each joint that leave room for a tube and its reserve."""
    system, backup = tube.system, tube.system.backup
    rates = slice(1, system.prior.outputs, 2)
    extent = system.terminal.extent[:, rates]
    axes = np.eye(system.prior.states)[rates]

    def needed(speeds: Array) -> Array:
        moving = backup.setpoint.copy()
        moving[rates] = speeds
        start = known_from(system, moving, backup.rest_input).start
        return (1 + _SPARE) * steps_of(tube, start, backup.rest_input[None])[0].spread(axes)

    # A tube widens about in proportion to the speed, by what friction is in doubt.
    at_rest, at_most = needed(0 * extent[1]), needed(extent[1])
    shares = (np.abs(extent) - at_rest) / (np.abs(extent) + np.maximum(at_most - at_rest, 0.0))
    return np.asarray(extent * np.clip(np.nan_to_num(shares), _SLOWEST, USABLE_SPEED))


@lru_cache(maxsize=_TUBES)
def _settled(tube: Tube) -> Start:
    """What is known of a plant that has been at its setpoint for a while."""
    system, backup = tube.system, tube.system.backup
    known, still = known_from(system, backup.setpoint, backup.rest_input), backup.setpoint
    reading = tube.stage(still, backup.rest_input).following[np.maximum(system.noise.source, 0)]
    for _ in range(_SETTLING_STEPS):
        known = advance(tube, known, backup.rest_input, reading)[0]._replace(
            state=still, observed=still
        )
    return known.start


def _at_rest(spread: Array, later: Array) -> Array:
    return np.asarray(np.minimum(spread + later + 2 * MARGIN, 0.8))


def needed_to_hold(tube: Tube, rest: Array) -> Array:
    """`Reserves.at_rest` at another rest point, where a load may be in more doubt."""
    system = tube.system
    state, held = system.backup.state_at(rest), rest[system.prior.outputs :]
    start = _settled(tube)._replace(state=state, previous_input=held)
    normals = system.terminal.relative.normals[:, : len(state)]
    spread = steps_of(tube, start, held[None])[0].spread(normals) * system.learning.physics
    later = np.minimum(_SPARE * spread, _MOST_OF_ROOM * np.maximum(1 - spread, 0.0))
    return np.asarray(np.fmax(reserves(tube).at_rest, _at_rest(spread, later)))


@lru_cache(maxsize=_TUBES)
def reserves(tube: Tube) -> Reserves:
    """From the one-step tube of a plant that has been at its setpoint for a while."""
    system = tube.system
    step = steps_of(tube, _settled(tube), system.backup.rest_input[None])[0]
    shape = step.shape * system.learning.physics
    _, states, terminal = system.relative_constraints
    spread = step.spread(terminal.normals[:, : len(shape)]) * system.learning.physics
    # Each row stands for its limit at a later tick, which will then have the spread of step 0.
    limits = list(map(limit_behind, terminal.labels))
    now = dict(zip(terminal.labels, spread, strict=True))
    fresh = np.array([now.get(limit, own) for limit, own in zip(limits, spread, strict=True)])
    later = np.maximum(fresh - spread, 0.0) + _SPARE * fresh
    # A plant that would have no room left to move in could never learn a narrower tube.
    later = np.minimum(later, _MOST_OF_ROOM * np.maximum(1 - spread, 0.0))
    at_rest = _at_rest(spread, later)
    # A plant in motion strays further than one at rest.
    least = system.planner.reserve * system.learning.physics
    later = np.maximum(later, least * system.terminal.on_state)
    # The next tick meets these by choosing its rest point anew.
    later[[limit.startswith(BRAKING) for limit in limits]] = 0.0
    wishes = state_wishes(system)
    wished = wishes.spread(shape) if len(wishes.limits) else np.zeros(0)
    return Reserves(
        np.minimum(_SPARE * states.spread(shape), _MOST),
        later,
        at_rest,
        np.minimum((1 + 2 * _SPARE) * wished + 2 * MARGIN, _MOST),
    )
