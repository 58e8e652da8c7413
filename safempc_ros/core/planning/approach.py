"""Targets for plants with every joint driven: a gentle way to a goal, and a lead over friction."""

from functools import lru_cache

import numpy as np

from ..arrays import TINY, Array
from ..design.defaults import regulator
from ..model.learned import Model
from ..safety.system import System

#: A reference may ask for this share of the safe set's speeds. Tubes need the rest.
USABLE_SPEED = 0.88
# It brakes with this share of the acceleration, and at last closes in at this rate per second.
_BRAKING, CLOSING = 0.6, 8.0
# Within what the acceleration covers in these seconds, the goal itself takes over as the target.
_NEAR = 0.1
# Friction is taken to oppose a target's speed from about this size, or else an error of this one.
_CREEP, _STUCK = 0.03, 0.01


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
        change = left / max(cruising, braking**0.5, 1 / CLOSING) - speed
        change *= min(seconds / (np.abs(change / most).max() + TINY), 1.0)
        left, speed = left - seconds * (speed + change / 2), speed + change
        row[:n:2] -= far * left
        row[1:n:2] = far * speed
    targets[-1, :n] = targets[len(steps) - 1, :n]
    return targets


@lru_cache(maxsize=8)
def _compliance(system: System) -> Array:
    """How far the planner lets the positions trail, per unit of a force that it does not know."""
    task, n, size = system.task, system.prior.outputs, system.prior.states
    jacobian = system.family.dynamics.linearise(system.origin, system.family.middle).jacobian
    least = 1e-9 * system.backup.input_range**-2.0
    gain = regulator(
        jacobian, task.weights + 1e-9, task.input_weights, task.change_weights + least
    )[0]
    on_inputs = gain[:, system.family.dynamics.continuous : size + len(least)]
    held = on_inputs.reshape(len(least), -1, len(least)).sum(axis=1)
    return np.asarray(np.linalg.pinv(gain[:, :n:2]) @ held)


def against_friction(system: System, model: Model, state: Array, targets: Array) -> Array:
    """`targets`, each so far ahead that the pull towards it overcomes the learned dry friction.

    Plans do not model that friction, since tubes only bound it.
    """
    n = system.prior.outputs
    if model.physics is None or not system.family.friction.any():
        return targets
    ways = np.tanh(targets[:, 1:n:2] / _CREEP + (targets[0, :n:2] - state[:n:2]) / _STUCK)
    targets = targets.copy()
    targets[:, :n:2] += (ways * model.physics.mean[system.family.forces]) @ _compliance(system).T
    return targets
