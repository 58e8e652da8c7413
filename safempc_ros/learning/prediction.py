"""How well a model predicts transitions, and how wide it must be to cover them."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..core.arrays import TINY, Array
from ..core.model.learned import Model, Transitions
from ..core.safety.bounds import confidence_scale
from ..core.safety.system import System
from .filtering import Filter, Levels, Step
from .fitting import Evidence, Fit, condition
from .runs import Runs
from .training import COVERAGE, regression_data
from .unknowns import Basis, Belief

FOLDS = 5
# Up to this share of late commands are faults of timing. More are how the plant behaves.
RARELY = 0.05
# The tube allows at least this many deviations for a sensor's noise.
_SENSOR_DEVIATIONS = 4.0
# Only an error ten times the usual limit is kept from spoiling the next predictions.
_TOLERANCE = 100.0
# Nine in ten standard normal errors are below 1.64. They may fill two thirds of the interval.
_BULK, _BULK_SHARE = 0.9, 2 / 3
WIDENINGS = 4


class Errors(NamedTuple):
    """One row per transition, and one column per reported entry.

    Attributes:
        error: The reading less its prediction.
        deviation: What the model states for it, with the sensors' noise.
        interval: The half-width that the model allows it.
        late: Whether the row's command acted late.
    """

    error: Array
    deviation: Array
    interval: Array
    late: Array

    @property
    def on_time(self) -> "Errors":
        """Without late commands, if those are rare."""
        rare = self.late.mean() <= RARELY
        return Errors(*(each[~self.late] for each in self)) if rare else self

    @property
    def coverage(self) -> float:
        """The share of rows whose errors are all inside their intervals."""
        return float((np.abs(self.error) <= self.interval).all(axis=1).mean())


def belief_of(system: System, model: Model) -> Belief:
    """As `Belief.of`, also for a model without inducing points."""
    if not len(model.posterior.points):
        origin = np.zeros((1, len(system.learning.features)))
        nothing = Belief.declared(system, Basis(model.posterior.kernel, origin)).posterior()
        model = replace(model, posterior=nothing)
    return Belief.of(system, model)


def _as_deployed(belief: Belief) -> Belief:
    """Without what the controller will not know: undeclared lateness, lead, doubtful friction."""
    mean = belief.mean.copy()
    mean[: belief.lateness] = belief.physics().mean
    mean[belief.lateness] = np.clip(mean[belief.lateness], 0, belief.system.timing.jitter)
    mean[belief.lead] = 0.0
    return replace(belief, mean=mean)


def _errors(
    system: System, model: Model, steps: Step, beliefs: list[Belief], mean: Array, folds: Array
) -> Errors:
    """Each step's error under the belief of its fold, from a filter that ran at `mean`."""
    order = np.argsort(steps.row[steps.present])
    error, slope, variance, late, folds = (
        each[steps.present][order]
        for each in (steps.error, steps.slope, steps.variance, steps.late, folds)
    )
    for fold, belief in enumerate(beliefs):
        own = folds == fold
        error[own] -= slope[own] @ (belief.mean - mean)
        variance[own] += model.scale.max() ** 2 * (slope[own] @ belief.covariance * slope[own]).sum(
            axis=2
        )
    beta, deviation = confidence_scale(system, model).max(), np.sqrt(variance)
    sensors = np.sqrt(system.noise.variance[system.noise.reported])
    return Errors(
        error, deviation, beta * deviation + max(_SENSOR_DEVIATIONS - beta, 0) * sensors, late
    )


def _stated(system: System, model: Model, belief: Belief) -> Filter:
    return Filter(belief, Levels.declared(system, model), 1.0, 1.0, _TOLERANCE)


def prediction_errors(system: System, model: Model, transitions: Transitions) -> Errors:
    """The errors of either kind of model, one step ahead of the readings so far."""
    if model.physics is None:
        points, targets = regression_data(system, transitions)
        mean, variance = model.posterior.predict(points)
        deviation = model.scale * np.sqrt(variance + model.posterior.noise**2)
        parts = targets - mean, deviation, confidence_scale(system, model) * deviation
        error, deviation, interval = (each[:, system.noise.reported] for each in parts)
        return Errors(error, deviation, interval, np.zeros(len(points), bool))
    belief = belief_of(system, model)
    # The lateness is not part of a model, so nothing may be put down to it.
    belief.covariance[belief.lateness, belief.lateness] = 0.0
    forces = system.family.forces
    belief.covariance[forces, forces] = model.physics.covariance[forces, forces]
    steps = _stated(system, model, belief).stacked(Runs.cut(system, transitions))
    return _errors(system, model, steps, [belief], belief.mean, 0 * steps.row)


def standard_errors(system: System, model: Model, transitions: Transitions) -> Array:
    """Per physical state, the errors in stated deviations. NaN if it is not reported."""
    errors, result = prediction_errors(system, model, transitions), np.nan * transitions.following
    result[:, system.noise.reported] = np.abs(errors.error) / errors.deviation
    return np.asarray(result)


def mean_step(system: System, model: Model, points: Array, direction: Array | float = 0.0) -> Array:
    """The next physical state. `direction` is that of each input's joint, for dry friction."""
    return mean_state(system, model, points, direction)[:, : system.prior.outputs]


def mean_state(
    system: System, model: Model, points: Array, direction: Array | float = 0.0
) -> Array:
    """The same with all of the next state s."""
    family = system.family
    learned = (
        model.posterior.predict(system.features(points))[0] @ model.effect(system.prior.period).T
    )
    learned = np.pad(learned, ((0, 0), (0, system.prior.states - system.prior.outputs)))
    if model.physics is None:
        return np.asarray(system.prior.dynamics.step(points, family.values) + learned)
    parameters = np.tile(model.physics.mean, (len(points), 1))
    parameters[:, family.forces] *= -direction
    if model.force is not None:
        parameters[:, family.unknown] = model.force.mean_at(family.force_arguments(points))
    return np.asarray(family.dynamics.step(points, parameters) + learned)


def one_step_errors(system: System, model: Model, data: Transitions) -> tuple[Array, Array]:
    """The prior's and the model's errors from each reading, or NaN where no sensor shows the state.

    What a reading lacks comes from the model's filter.
    """
    points, noise, runs = data.point.copy(), system.noise, Runs.cut(system, data)
    if model.physics is not None and not noise.direct.all():
        steps = _stated(system, model, belief_of(system, model)).stacked(runs)
        points[steps.row[steps.present]] = steps.point[steps.present]
    speeds = 2 * system.family.driven + 1
    before, after = points[:, speeds], mean_step(system, model, points)[:, speeds]
    # The mean over the step of the sign of a velocity that changes evenly.
    direction = (before + after) / (np.abs(before) + np.abs(after) + TINY)
    prior = regression_data(system, replace(data, point=points))[1]
    learned = mean_step(system, model, points, direction) - system.prior.predict(points)
    return np.where(noise.direct, prior, np.nan), np.where(noise.direct, prior - learned, np.nan)


def widened(system: System, model: Model, errors: Errors, headroom: float = 1.0) -> Model:
    """With a disturbance that would have covered these errors, with `headroom` to spare."""
    errors, beta = errors.on_time, confidence_scale(system, model).max()
    needed = (headroom * np.abs(errors.error) - errors.interval) / beta + errors.deviation
    missing = np.quantile(
        np.maximum(needed, 0) ** 2 - errors.deviation**2, COVERAGE, axis=0, method="lower"
    )
    variance = model.disturbance**2
    variance[system.noise.reported] += np.maximum(missing, 0.0)
    return replace(model, disturbance=np.sqrt(variance))


def validate(fit: Fit, sample: Runs, model: Model, headroom: float = 1.0) -> tuple[Model, int]:
    """Widen a model until it covers each fifth of a sample, as predicted without that fifth.

    Also returns how many transitions that is.
    """
    system, steps = fit.prior.system, fit.filter().stacked(sample)
    rank = np.searchsorted(np.sort(steps.row[steps.present]), steps.row)
    folds, beliefs = rank * FOLDS // len(sample), []
    mean, whole, parts = fit.belief.mean, Evidence.none(fit.belief.mean), []
    for fold in range(FOLDS):
        parts.append(Evidence.none(mean))
        parts[-1].add(steps, sample.bands, mean, folds == fold)
        whole = whole.plus(parts[-1])
    shift = mean - condition(fit.prior, whole, fit.dependence).mean
    for fold in range(FOLDS):
        others = reduce(Evidence.plus, parts[:fold] + parts[fold + 1 :])
        without = condition(fit.prior, others, fit.dependence)
        beliefs.append(replace(without, mean=without.mean + shift))
    errors = _errors(system, model, steps, beliefs, fit.belief.mean, folds).on_time
    stated = np.maximum(errors.deviation, model.disturbance[system.noise.reported])
    bulk = np.quantile(np.abs(errors.error) / stated, _BULK, axis=0).max()
    scale = np.full_like(
        model.scale, max(bulk / _BULK_SHARE / confidence_scale(system, model).max(), 1.0)
    )
    model = replace(model, scale=scale)

    deployed = _as_deployed(fit.belief)
    beliefs = [replace(each, mean=each.mean + deployed.mean - fit.belief.mean) for each in beliefs]
    late = steps.late
    for left in reversed(range(WIDENINGS)):
        steps = _stated(system, model, deployed).stacked(sample)._replace(late=late)
        errors = _errors(system, model, steps, beliefs, deployed.mean, folds)
        wider = widened(system, model, errors, headroom)
        if not left or np.allclose(wider.disturbance, model.disturbance, rtol=0.05, atol=0):
            break
        model = wider
    return replace(wider, coverage=errors.on_time.coverage), len(errors.on_time.error)
