"""Moves a measurement to the tick, and widens its ellipsoid by what that may get wrong."""

import numpy as np

from ..arrays import Array
from .sets import minkowski_sum, zonotope_shape
from .tube import Start, Tube


def estimate(tube: Tube, measured: Array, age: float, previous: Array, acting: Array) -> Start:
    """The start of a tube.

    Args:
        tube: The model and its confidence.
        measured: The physical state, as measured.
        age: Seconds from the measurement to the tick. Negative if it came just after.
        previous: The last input that was sent.
        acting: The input that acted just before the tick.
    """
    system, prior = tube.system, tube.system.prior
    if age == 0:
        return Start(system.augment(measured, previous), system.noise_shape, previous)
    point = np.concatenate([system.augment(measured, acting), acting])
    local = tube.model.posterior.local(system.features(point))
    drift = prior.to_rate @ local.mean
    rate = prior.derivative(measured, acting) + drift
    doubt = tube.bound.beta * np.sqrt(local.variance) + tube.bound.constant
    # The model gives the prior's error over a whole period. At one instant it may differ from
    # that average, so it counts in full as doubt too. The last term is Euler's remainder.
    bend = prior.derivative(measured + age * rate, acting) + drift - rate
    widths = abs(age) * (np.abs(prior.to_rate) @ doubt + np.abs(drift) + np.abs(bend) / 2)
    box = zonotope_shape(np.eye(prior.states, prior.outputs) * widths, system.metric)
    state = system.augment(measured + age * (rate + bend / 2), previous)
    return Start(state, minkowski_sum(system.noise_shape, box, system.metric), previous)
