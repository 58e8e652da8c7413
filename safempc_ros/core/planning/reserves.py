"""Room that plans leave unused where they can, so that the next tick has a plan too.

The safe set holds a tube now, but not the next tick's: an error that the backup policy would have
damped by then is back at its full size, and the estimate has moved.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..safety.certifier import Proposal, propagate
from ..safety.estimator import advance, known_from
from ..safety.tube import Tube
from .problem import MARGIN, state_wishes

_SETTLING_STEPS = 30
#: How the labels of the limits on the backup policy's accelerations begin.
BRAKING = "the braking of"
# The share of a one-step tube that is kept for the estimate to move by, and the most that is kept.
_SPARE, _MOST = 0.35, 0.4


class Reserves(NamedTuple):
    """By state row and terminal row; what a plant at rest needs of the latter; by state wish."""

    states: Array
    terminal: Array
    at_rest: Array
    wishes: Array


def limit_behind(label: str) -> str:
    """The limit that a row of the safe set stands for."""
    return label.split(" after ")[0].removesuffix(" at rest")


@lru_cache(maxsize=4)
def reserves(tube: Tube) -> Reserves:
    """From the one-step tube of a plant that has been at its setpoint for a while."""
    system, backup = tube.system, tube.system.backup
    known, still = known_from(system, backup.setpoint, backup.rest_input), backup.setpoint
    reading = tube.stage(still, backup.rest_input).following[np.maximum(system.noise.source, 0)]
    for _ in range(_SETTLING_STEPS):
        known = advance(tube, known, backup.rest_input, reading)[0]._replace(
            state=still, observed=still
        )
    proposal = Proposal(backup.rest_input[None], backup.home[backup.free])
    shape = propagate(tube, known.start, proposal).shapes[-1] * system.learning.physics
    _, states, terminal = system.relative_constraints
    spread = terminal.spread(np.pad(shape, (0, len(backup.home))))
    # Each row stands for its limit at a later tick, which will then have the spread of step 0.
    limits = list(map(limit_behind, terminal.labels))
    now = dict(zip(terminal.labels, spread, strict=True))
    fresh = np.array([now.get(limit, own) for limit, own in zip(limits, spread, strict=True)])
    later = np.maximum(fresh - spread, 0.0) + _SPARE * fresh
    # A plant that would have no room left to move in could never learn a narrower tube.
    later = np.minimum(later, _MOST * np.maximum(1 - spread, 0.0))
    # The next tick meets these by choosing its rest point anew.
    later[[limit.startswith(BRAKING) for limit in limits]] = 0.0
    wishes = state_wishes(system)
    wished = wishes.spread(shape) if len(wishes.limits) else np.zeros(0)
    return Reserves(
        np.minimum(_SPARE * states.spread(shape), _MOST),
        later,
        np.minimum(spread + later + 2 * MARGIN, 0.8),
        np.minimum((1 + 2 * _SPARE) * wished + 2 * MARGIN, _MOST),
    )
