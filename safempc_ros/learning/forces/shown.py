"""A model's unknown forces beside what the data shows of them, for pictures."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import TINY, Array
from ...core.model.learned import Model, Transitions
from ...core.safety.system import System
from ..filtering import Filter, Levels, smooth
from ..inspection import Interval, band_of, force_interval
from ..judging.plausibility import force_scales
from ..prediction import belief_of
from ..runs import Runs

_STEPS, _PLACES = 4000, 200
# The smoother takes each step to have a force of its own, of about this share of the largest.
_FREEDOM = 0.1


class Shown(NamedTuple):
    """Per step and joint: the curves' arguments, the force beyond the model's, and its weight."""

    arguments: Array
    residuals: Array
    weights: Array


def shown_forces(system: System, model: Model, data: Transitions) -> Shown:
    """From a smoother, so that it needs no velocities."""
    runs, process = Runs.cut(system, data).sample(_STEPS), (_FREEDOM * force_scales(system)) ** 2
    levels = Levels.declared(system)._replace(process=process, as_force=True)
    steps = Filter(belief_of(system, model), levels).stacked(runs)
    slope, variance = (each[steps.present] for each in smooth(system, steps, steps.error)[0])
    arguments = system.family.force_arguments(steps.point[steps.present])
    return Shown(arguments, slope / (variance + TINY), variance)


def curve(system: System, model: Model, joint: int, kind: int) -> tuple[Array, Interval]:
    """A joint's force along one argument. The others are as at rest, amid the data."""
    band, reads = band_of(system, model), system.family.reads
    whole = np.hstack([system.terminal.extent, system.backup.input_bounds])
    ends, centre = whole[:, np.abs(reads[joint, kind]).argmax()], 0 * reads[..., 0]
    if band.grid is not None:
        # Beyond the safe set and the input's limits, only the data is of interest.
        knots, novelty = band.grid.knots[joint, kind], band.novelty[joint, kind]
        reached = np.append(ends, knots[novelty == 0])
        ends, centre = knots[[1, -2]].clip(reached.min(), reached.max()), band.grid.centre
    arguments = np.tile(centre, (_PLACES, 1, 1))
    arguments[:, joint, kind] = along = np.linspace(ends[0], ends[1], _PLACES)
    points = arguments.reshape(_PLACES, -1) @ np.linalg.pinv(reads.reshape(centre.size, -1)).T
    return along, Interval(*(each[:, joint] for each in force_interval(system, model, points)))
