"""Judges a model against the declared family, over the whole safe set.

Held-out data shares a rig's faults, so it cannot show them. The plant file can.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...core.arrays import TINY, Array
from ...core.model.learned import Model
from ...core.safety.bounds import confidence_scale
from ...core.safety.system import System
from ..prediction import mean_step

# A model's step may lie outside the declared plants' by this share of their spread, plus this
# share of the typical change of a velocity in one step.
SPREAD_MARGIN = 0.5
CHANGE_MARGIN = 0.25
# Beyond that, it may have an unknown force of this share of its scale.
FORCE_MARGIN = 0.25
_RESTS, _RAYS = 16, 8


class Envelope(NamedTuple):
    """At `points` of the safe set, each joint's next velocity in the family and its margin.

    Attributes:
        change: The root mean square of each velocity's change in a step.
    """

    points: Array
    middle: Array
    radius: Array
    change: Array


def _safe_points(system: System, rng: np.random.Generator) -> Array:
    backup, terminal, states = system.backup, system.terminal, []
    lowest, highest = terminal.extent[:, backup.free]
    places = rng.uniform(lowest, highest, (_RESTS - 1, len(backup.free)))
    for rest in [backup.home, *(backup.rest_at(place)[0] for place in places)]:
        if not (np.isfinite(rest).all() and terminal.contains(backup.state_at(rest), rest)):
            rest = backup.home
        centre, rows = backup.state_at(rest), terminal.towards(rest)
        rays = rng.uniform(-1, 1, (_RAYS, len(centre))) * np.ptp(terminal.extent, axis=0)
        slack = np.maximum(-rows.excess(centre), 1e-12)
        states.append(
            centre + rays / np.maximum((rays @ rows.normals.T / slack).max(axis=1), 1)[:, None]
        )
    inputs = rng.uniform(*backup.input_bounds, (_RESTS * _RAYS, system.prior.inputs))
    return np.hstack([np.vstack(states), backup.saturate(inputs)])


@lru_cache(maxsize=4)
def envelope(system: System) -> Envelope:
    """Points on the safe set's boundary, around rest points all over it, under any input."""
    rng, family = np.random.default_rng(0), system.family
    points, velocities = _safe_points(system, rng), slice(1, system.prior.outputs, 2)
    steps = [family.dynamics.step(points, each)[:, velocities] for each in family.corners(rng)]
    steps.append(system.prior.predict(points)[:, velocities])
    lowest, highest = np.min(steps, axis=0), np.max(steps, axis=0)
    change = np.sqrt(np.mean((steps[-1] - points[:, velocities]) ** 2, axis=0))
    radius = (0.5 + SPREAD_MARGIN) * (highest - lowest) + CHANGE_MARGIN * change
    return Envelope(points, (lowest + highest) / 2, radius, change)


def force_scales(system: System) -> Array:
    """Half of each joint's range of input, or its typical acceleration if it has none."""
    scales = envelope(system).change / system.prior.period
    scales[system.family.driven] = system.backup.input_range / 2
    return np.asarray(scales)


def _without_usual_force(system: System, model: Model) -> Model:
    """With only that part of its force which is larger than machines tend to have."""
    if model.force is None:
        return model
    share = 1 - FORCE_MARGIN * force_scales(system) / (model.force.largest() + TINY)
    mean = share.clip(0)[:, None, None] * model.force.mean
    return replace(model, force=replace(model.force, mean=mean))


def straying(system: System, model: Model) -> Array:
    """Per joint, the model's largest distance from the declared plants' middle. 1 is the limit."""
    allowed, model = envelope(system), _without_usual_force(system, model)
    variance = model.posterior.predict(system.features(allowed.points))[1]
    spread = confidence_scale(system, model) * np.sqrt(variance)
    with np.errstate(all="ignore"):
        away = np.abs(mean_step(system, model, allowed.points)[:, 1::2] - allowed.middle)
    # Its own doubt excuses a mean, but only so far: a model that knows nothing is no model.
    excuse = np.minimum(spread @ model.effect(system.prior.period).T[:, 1::2], allowed.radius)
    return np.asarray(np.nan_to_num((away - excuse) / allowed.radius, nan=np.inf).max(axis=0))


def implausibility(system: System, model: Model, unexplained: Array | None = None) -> str:
    """Why no declared plant is like this model. Empty if one is.

    `unexplained` is the deviation of each joint's process noise.
    """
    names, ratios = system.state_names[1::2], straying(system, model)
    if ratios.max() > 1:
        return (
            f"in the safe set, the model's {names[int(ratios.argmax())]} is {ratios.max():.1f} "
            "times as far from the declared plants as the margin allows"
        )
    if unexplained is None:
        return ""
    ratios = unexplained / envelope(system).radius.mean(axis=0)
    if not ratios.max() <= 1:
        return (
            f"what no declared plant explains of {names[int(ratios.argmax())]} is "
            f"{ratios.max():.1f} times what the margin allows"
        )
    return ""
