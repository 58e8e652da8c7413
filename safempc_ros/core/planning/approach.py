"""A gentle way to a goal, for plants that could leap at it faster than any tube allows."""

import numpy as np

from ..arrays import TINY, Array
from ..safety.system import System

#: A reference may ask for this share of the safe set's speeds. Tubes need the rest.
USABLE_SPEED = 0.88
# It brakes with this share of the acceleration, and at last closes in at this rate per second.
_BRAKING, _CLOSING = 0.6, 8.0
# Within what the acceleration covers in these seconds, the goal itself takes over as the target.
_NEAR = 0.1


def approach(system: System, state: Array, targets: Array, steps: tuple[int, ...]) -> Array:
    """`targets` with a nearly straight move from the state, within `task.acceleration`.

    It is made anew at each tick, so that a recorded step can be repeated from its own numbers.
    """
    n, most = system.prior.outputs, system.task.acceleration
    assert most is not None
    fastest = USABLE_SPEED * np.abs(system.terminal.extent[:, 1:n:2]).min(axis=0)
    left, speed = targets[0, :n:2] - state[:n:2], state[1:n:2]
    far = min(float(np.abs(left / most).max()) / (_NEAR**2 / 2), 1.0)
    targets, limits = targets.copy(), 1 / np.array([fastest, 2 * _BRAKING * most])
    for row, count in zip(targets, steps, strict=False):
        seconds, (cruising, braking) = (
            count * system.prior.period,
            (limits * np.abs(left)).max(axis=1),
        )
        change = left / max(cruising, braking**0.5, 1 / _CLOSING) - speed
        change *= min(seconds / (np.abs(change / most).max() + TINY), 1.0)
        left, speed = left - seconds * (speed + change / 2), speed + change
        row[:n:2] -= far * left
        row[1:n:2] = far * speed
    targets[-1, :n] = targets[len(steps) - 1, :n]
    return targets
