"""What a model expects at a point, for people and their programs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model.force import Band
from ..core.model.learned import Model
from ..core.safety.certified import certificates_of, under
from ..core.safety.system import System
from ..core.safety.tube import Start, Tube
from .prediction import mean_step


class Interval(NamedTuple):
    """The likeliest values, and the ends of what the controller allows for."""

    mean: Array
    lower: Array
    upper: Array


class Prediction(NamedTuple):
    """The physical state one period later, and each joint's unknown force meanwhile."""

    state: Interval
    force: Interval


@lru_cache(maxsize=2)
def _tube(system: System, model: Model) -> Tube:
    return Tube(under(system, certificates_of(system, model)[-1]), model)


def band_of(system: System, model: Model) -> Band:
    """The unknown forces that the model's tubes allow for."""
    return _tube(system, model).bound.band


def force_interval(system: System, model: Model, points: Array) -> Interval:
    """At one point z or a row."""
    band = band_of(system, model)
    local = band.at(points)
    doubt = band.width_at(local) + np.abs(local.coupling).sum(axis=-1)
    most = np.maximum(band.bound, np.abs(local.mean))
    return Interval(
        local.mean, *(np.clip(local.mean + side * doubt, -most, most) for side in (-1, 1))
    )


def prediction(system: System, model: Model, state: Array, held: Array) -> Prediction:
    """From an exactly known physical state, under an input that has been `held` for long."""
    tube, n = _tube(system, model), system.prior.outputs
    turned = state - system.turns.nearest(state, system.backup.home)
    state = state - turned
    whole, exact = system.augment(state, held), 0 * system.noise_shape
    (step,) = tube.steps(Start(whole, exact, held, exact), [tube.stage(whole, held)])
    centre, spread = step.stage.following[:n], step.spread(np.eye(n, len(whole)))
    sliding = np.sign(state[2 * system.family.driven + 1])
    mean = mean_step(system, model, step.stage.point[None], sliding)[0]
    following = Interval(*turned + np.array([mean, centre - spread, centre + spread]))
    return Prediction(following, force_interval(system, model, step.stage.point))
