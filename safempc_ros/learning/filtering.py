"""A Kalman filter along many segments at once, which carries its derivatives in the unknowns.

A reading's error enters the regressors of every later step, through the state and the feedback.
It is independent of their innovations, though, so least squares on those has no bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..core.arrays import Array
from ..core.model.dynamics import Linear
from ..core.model.learned import Model
from ..core.safety.system import System
from .runs import Runs, reach
from .unknowns import Belief

# An innovation is an outlier if it is less likely than this. It then counts as one that is not.
_OUTLIER_RISK = 1e-4
# Beyond this multiple of that limit, the filter starts afresh from the reading.
_LOST = 100.0
# A command was late if the innovation points that way by this many deviations.
_LATE = 4.0
# What no reading shows starts with this deviation, as a share of the safe set's reach.
_UNSEEN = 0.3
# A force that nobody knows counts as noise of this many times its bound. Noise of its own size
# would let a stuck joint, whose friction cancels every command, pass for a heavy one.
UNINFORMATIVE = 10.0
# No sensor is taken to be better than this share of the reach, so that matrices stay regular.
_FINEST = 1e-6


class Levels(NamedTuple):
    """The variance of each source of white noise.

    Attributes:
        process: Per joint, of a change of velocity that builds up over a period.
        reading: Per reported entry.
        state: Per physical state, of a change of it alone.
        as_force: Whether `process` is of each joint's unknown force instead.
    """

    process: Array
    reading: Array
    state: Array
    as_force: bool = False

    @classmethod
    def declared(cls, system: System, model: Model | None = None) -> "Levels":
        """The plant file's sensors, and a model's noise."""
        noise = system.noise
        reading = noise.variance[noise.reported] + (_FINEST * reach(system)[noise.seen]) ** 2
        state = np.zeros(system.prior.outputs) if model is None else model.disturbance**2
        if model is None or model.force is None:
            return cls(np.zeros(len(state) // 2), reading, state)
        return cls(model.force.noise**2, reading, state, True)


class Estimate(NamedTuple):
    """The continuous state of each segment, its covariance, and its slope in the unknowns."""

    state: Array
    covariance: Array
    slope: Array


class Step(NamedTuple):
    """One step of each segment, or all steps stacked.

    Attributes:
        row: The transition's index.
        present: Whether the segment has this step.
        point: The point z that the filter started from.
        error: The reading less its prediction.
        slope: The prediction's derivative in the unknowns.
        variance: The error's variance if the unknowns are right and nothing else is amiss.
        whitener: Gives the error unit covariance. It is smaller for an outlier, and 0 if unused.
        excess: Its squared size over the limit for outliers.
        late: Whether the command acted late.
        early: Whether it seems as surely to have acted early, which none can.
        gain: Kalman's.
        transition: The derivative of the predicted state in the last one.
        effect: What a unit of each joint's process noise adds to it.
    """

    row: Array
    present: Array
    point: Array
    error: Array
    slope: Array
    variance: Array
    whitener: Array
    excess: Array
    late: Array
    early: Array
    gain: Array
    transition: Array
    effect: Array


def velocity_effects(system: System) -> Array:
    """What a unit of each unknown force adds to each velocity in a step, at the setpoint."""
    family = system.family
    sensitivity = family.dynamics.linearise(system.origin, family.middle).sensitivity
    return np.asarray(sensitivity[1 : system.prior.outputs : 2, family.unknown])


def leading_of(system: System) -> Array:
    """What a lead of one period adds to the continuous state, where velocities are read."""
    read, size = 2 * np.flatnonzero(system.noise.direct[1::2]), system.family.dynamics.continuous
    leading = np.zeros((size, size))
    leading[read, read + 1] = system.prior.period
    return leading


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


@dataclass(eq=False)
class Filter:
    """Follows runs at the mean of a belief.

    Attributes:
        friction_noise: The multiple of its bound that dry friction counts as, near rest.
        varying_noise: The same for the parameters that may change at any tick.
        tolerance: Multiplies the limit for outliers.
        doubts: Whether an error that the belief's own uncertainty explains is no outlier.
        estimate: Where the segments stand. If it is given, they go on from there.
    """

    belief: Belief
    levels: Levels
    friction_noise: float = UNINFORMATIVE
    varying_noise: float = UNINFORMATIVE
    tolerance: float = 1.0
    doubts: bool = False
    estimate: Estimate | None = None

    def __post_init__(self) -> None:
        belief, system, levels = self.belief, self.belief.system, self.levels
        family, self._seen = system.family, system.noise.seen
        self._effect = family.dynamics.joint_effect()
        self._disturbance = np.diag(
            np.pad(levels.state, (0, len(self._effect) - len(levels.state)))
        )
        self._reading = np.diag(levels.reading)
        start = (_UNSEEN * reach(system)) ** 2
        start[self._seen] = levels.reading
        self._start = np.diag(start)
        self._limit = self.tolerance * chdtri(len(self._seen), _OUTLIER_RISK)
        self._leading = leading_of(system)
        self._varying = np.flatnonzero(family.varies[family.physical])
        found = np.maximum(belief.mean[family.forces], 0.0) * belief.has_friction
        self._friction = self.friction_noise * np.maximum(family.friction[:, 1], found)

    def steps(self, runs: Runs) -> Iterator[Step]:
        """One after the other, so that the caller need not keep them."""
        c = len(self._start)
        for row, present in zip(*runs.rows(), strict=True):
            last = self.estimate or self._afresh(runs.data.point[row])
            point = np.hstack([last.state, runs.data.point[row, c:]])
            with np.errstate(all="ignore"):
                predicted, lateness, *slopes = self._predict(runs, row, point, last)
                corrected = self._correct(runs, row, present, predicted, lateness)
            yield Step._make((row, present, point, *corrected, *slopes))

    def stacked(self, runs: Runs) -> Step:
        """All steps, with the step first and the segment second."""
        return Step(*map(np.array, zip(*self.steps(runs), strict=True)))

    def _afresh(self, points: Array) -> Estimate:
        noise, c = self.belief.system.noise, len(self._start)
        state = points[:, :c].copy()
        state[:, noise.seen] = points[:, noise.reported]
        slope = np.zeros((len(points), c, len(self.belief.mean)))
        return Estimate(state, np.tile(self._start, (len(points), 1, 1)), slope)

    def _predict(
        self, runs: Runs, row: Array, point: Array, last: Estimate
    ) -> tuple[Estimate, Array, Array, Array]:
        """The next estimate, its change per second of lateness, `Step.transition` and `effect`."""
        belief, system, c = self.belief, self.belief.system, len(self._start)
        family, count, m = system.family, len(row), system.prior.inputs
        gains, direction = belief.mean[belief.gains], runs.direction[row]
        sent = point[:, c:].reshape(count, -1, m)
        parameters = np.tile(belief.mean[: belief.lateness], (count, 1))
        parameters[:, family.forces] *= -direction
        last, back = self._led(last, -1)
        acting = np.hstack([last.state, (sent * gains).reshape(count, -1)])
        (following, jacobian, sensitivity), by_terms = self._step(acting, parameters)
        transition, sensitivity = jacobian[:, :c, :c], sensitivity[:, :c]
        by_force = sensitivity[:, :, family.unknown]
        effect = by_force.copy() if self.levels.as_force else np.tile(self._effect, (count, 1, 1))
        per_input = jacobian[:, :c, c:].reshape(count, c, -1, m)
        per_slip = -system.prior.to_lateness @ per_input.sum(axis=2)
        lateness = _times(per_slip, runs.change[row] * gains)
        features = belief.basis(system.features(point))
        learned = (features * belief.mean[belief.weights].reshape(features.shape[1:])).sum(axis=2)
        state = (
            following[:, :c] + learned @ self._effect.T + lateness * belief.mean[belief.lateness]
        )
        state += _times(per_slip, runs.data.slip[row] * gains)

        unsure = _times(per_slip, runs.unknown_change[row] * gains)
        noises = [
            (lateness / 12**0.5 + unsure)[:, :, None] * system.timing.jitter,
            unsure[:, :, None] * belief.mean[belief.lateness],
            sensitivity[:, :, family.forces] * (self._friction * (direction == 0))[:, None],
            sensitivity[:, :, self._varying] * self.varying_noise * family.radius[self._varying],
            effect * np.sqrt(self.levels.process),
        ]
        noise = np.concatenate(noises, axis=2)
        covariance = transition @ last.covariance @ transition.swapaxes(1, 2) + self._disturbance
        covariance += noise @ noise.swapaxes(1, 2)

        sensitivity[:, :, family.forces] *= -direction[:, None]
        slope = transition @ last.slope
        slope[:, :, : belief.lateness] += sensitivity
        slope[:, :, belief.lateness] += lateness
        slope[:, :, belief.gains] += (per_input * sent[:, None]).sum(axis=2)
        slope[:, :, belief.weights] += (self._effect[:, :, None] * features[:, None]).reshape(
            count, c, -1
        )
        slope[:, :, belief.terms] += by_force @ by_terms
        (state, covariance, slope), forth = self._led(Estimate(state, covariance, slope), 1)
        transition, effect = forth @ transition @ back, forth @ effect
        broken = ~np.isfinite(
            state.sum(axis=1) + (covariance + transition).sum(axis=(1, 2)) + slope.sum(axis=(1, 2))
        )
        if broken.any():
            state[broken], covariance[broken], slope[broken] = 1e30, self._start, 0.0
            transition[broken], lateness[broken], effect[broken] = 0.0, 0.0, 0.0
        return Estimate(state, covariance, slope), lateness + unsure, transition, effect

    def _led(self, estimate: Estimate, sign: float) -> tuple[Estimate, Array]:
        """With `Belief.lead` added to its positions or taken off, and the matrix that does so."""
        lead, leading = self.belief.lead, sign * self._leading
        state, covariance, slope = estimate
        change = np.eye(len(leading)) + self.belief.mean[lead] * leading
        slope = change @ slope if self.belief.mean[lead] else slope.copy()
        slope[:, :, lead] += state @ leading.T
        return Estimate(state @ change.T, change @ covariance @ change.T, slope), change

    def _step(self, points: Array, parameters: Array) -> tuple[Linear, Array]:
        """Under the mean force, and that force's slope in the weights of its curves."""
        belief, family = self.belief, self.belief.system.family
        if belief.controls is None:
            none = np.zeros((len(points), len(family.reads), 0))
            return family.dynamics.linearise(points, parameters), none
        arguments = family.force_arguments(points)
        means, slopes = belief.curves.grid.basis(arguments).of(belief.controls)
        parameters[:, family.unknown] = means.sum(axis=2)
        step = family.dynamics.linearise(points, parameters)
        # Lateness and gains are judged by what the equations make of an input.
        by_state = (slopes[..., None] * family.reads).sum(axis=2)[..., : len(self._start)]
        step.jacobian[..., : len(self._start)] += step.sensitivity[..., family.unknown] @ by_state
        return step, belief.curves.features(arguments)

    def _whitener(self, covariance: Array, doubt: Array | float = 0.0) -> Array:
        spread = covariance[:, self._seen[:, None], self._seen] + self._reading + doubt
        spread *= 1 + 1e-10 * np.eye(len(self._seen))
        return np.linalg.inv(np.linalg.cholesky(spread))

    def _correct(
        self, runs: Runs, row: Array, present: Array, predicted: Estimate, lateness: Array
    ) -> tuple[Array, ...]:
        system, seen = self.belief.system, self._seen
        state, covariance, slope = predicted
        error, shown = (
            runs.data.following[row][:, system.noise.reported] - state[:, seen],
            slope[:, seen],
        )
        variance = covariance[:, seen, seen] + self.levels.reading
        doubt = shown @ self.belief.covariance @ shown.swapaxes(1, 2) if self.doubts else 0.0
        whitener = self._whitener(covariance, doubt)
        white, towards = _times(whitener, error), _times(whitener, lateness[:, seen])
        size, length = np.square(white).sum(axis=1), np.sqrt(np.square(towards).sum(axis=1))
        along = (white * towards).sum(axis=1) / length
        mistimed = present & (np.abs(along) < length * system.prior.period)
        mistimed &= size - along**2 < self._limit
        late, early = mistimed & (along > _LATE), mistimed & (along < -_LATE)
        if late.any():
            jump = lateness * late[:, None] * system.prior.period
            covariance = covariance + jump[:, :, None] * jump[:, None]
            size = np.where(late, 0.0, size)
        if late.any() or self.doubts:
            whitener = self._whitener(covariance)
        used = present & (size < max(_LOST / self.tolerance, 1.0) * self._limit)
        excess = np.where(used, np.maximum(size / self._limit, 1.0), 1.0)[:, None, None]
        gain = (whitener @ covariance[:, seen]).swapaxes(1, 2) @ whitener * used[:, None, None]
        # Joseph's form, since exact sensors leave almost nothing of the covariance.
        kept = np.tile(np.eye(state.shape[1]), (len(row), 1, 1))
        kept[:, :, seen] -= gain
        covariance = kept @ covariance @ kept.swapaxes(1, 2)
        covariance += gain * self.levels.reading @ gain.swapaxes(1, 2)
        self.estimate = Estimate(
            state + _times(gain, error), covariance * excess, slope - gain @ shown
        )
        if not used.all():
            points = runs.data.point[row[~used]]
            points[:, : system.prior.outputs] = runs.data.following[row[~used]]
            for whole, fresh in zip(self.estimate, self._afresh(points), strict=True):
                whole[~used] = fresh
        return (
            error,
            shown,
            variance,
            whitener * used[:, None, None] / np.sqrt(excess),
            size / self._limit,
            late,
            early,
            gain,
        )


class Scores(NamedTuple):
    """For white noise on some directions: the likelihood's slope in each sample, and its variance.

    Their quotient is what all readings together say that the sample was.
    """

    slope: Array
    variance: Array


def smooth(system: System, steps: Step, error: Array) -> tuple[Scores, Scores]:
    """The backward pass over stacked steps, for each joint's and each reading's noise."""
    effect, c = steps.effect, system.family.dynamics.continuous
    select = np.eye(c)[system.noise.seen]
    precision = steps.whitener.swapaxes(2, 3) @ steps.whitener
    weighted = _times(precision, error)
    kept = (np.eye(c) - steps.gain @ select) * steps.whitener.any(axis=(2, 3), keepdims=True)
    own_slope, own_variance = weighted @ select, select.T @ precision @ select
    slopes, variances = (
        np.zeros((len(kept) + 1, *kept.shape[1:3])),
        np.zeros((len(kept) + 1, *kept.shape[1:])),
    )
    following = np.roll(steps.transition, -1, axis=0)
    carried = following @ kept
    for k in reversed(range(len(kept))):
        back = carried[k].swapaxes(1, 2)
        slopes[k] = own_slope[k] + _times(back, slopes[k + 1])
        variances[k] = own_variance[k] + back @ variances[k + 1] @ carried[k]
    passed = following @ steps.gain
    return (
        Scores(
            _times(effect.swapaxes(2, 3), slopes[:-1]),
            (variances[:-1] @ effect * effect).sum(axis=2),
        ),
        Scores(
            weighted - _times(passed.swapaxes(2, 3), slopes[1:]),
            precision.diagonal(axis1=2, axis2=3) + (variances[1:] @ passed * passed).sum(axis=2),
        ),
    )
