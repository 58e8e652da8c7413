"""Gauss-Newton on the filter's innovations, with the noise levels by maximum likelihood."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import lsq_linear
from scipy.special import bdtrc

from ..core.arrays import TINY, Array
from ..core.safety.system import System
from .filtering import UNINFORMATIVE, Filter, Levels, Scores, Step, smooth, velocity_effects
from .lead import LEAST_LEAD, apparent_lead
from .runs import BUDGETS, Runs
from .unknowns import Belief

# A parameter leaves its range only if the data puts it this many deviations outside, and then by
# at most this share of the range's width.
OUTSIDE = 3.0
PARAMETER_MARGIN = 0.5
# The declared noise of a sensor weighs as much as this many readings.
_DECLARED_READINGS = 4.0
# The Gaussian noise of a sensor is at least this share of the declared variance.
_QUIETEST = 0.01
# Process noise has settled once it changes by less than this, or explains less than one sample.
_SETTLED = 0.15
# A squared standard normal number that is cut off at the first has the second as its mean.
_CLIPPED, _CLIPPED_MEAN = 4.0, 0.9205
# Process noise is beyond doubt if the readings show this share of it.
_DOMINANT = 0.8
_NEGLIGIBLE, _CALM_ROUNDS = 1e-4, 3
# It must make the data more likely by this many nats, and one more for each joint.
_NOISE_GAIN = 3.0
_SEGMENTS_AT_ONCE = 256
# Late commands count if a coin would give as few early ones with less than this chance.
_CHANCE = 0.05


class Evidence(NamedTuple):
    """Per band of speed: the log-likelihood is x' vector - x' matrix x / 2, in x - `centre`."""

    centre: Array
    matrix: Array
    vector: Array
    transitions: Array

    @classmethod
    def none(cls, centre: Array) -> "Evidence":
        """Of no data."""
        bands, size = len(BUDGETS), len(centre)
        return cls(centre, np.zeros((bands, size, size)), np.zeros((bands, size)), np.zeros(bands))

    def add(self, steps: Step, bands: Array, mean: Array, chosen: Array | bool = True) -> None:
        """Take in one step or stacked ones, from a filter that ran at `mean`."""
        for band in np.unique(bands):
            rows = steps.present & chosen & (bands == band)
            whitener = steps.whitener[rows]
            slope = (whitener @ steps.slope[rows]).reshape(-1, len(mean))
            error = (whitener @ steps.error[rows][:, :, None]).ravel() + slope @ (
                mean - self.centre
            )
            self.matrix[band] += slope.T @ slope
            self.vector[band] += error @ slope
            self.transitions[band] += rows.sum()

    def weighted(self, mean: Array, dependence: float) -> tuple[Array, Array]:
        """The matrix and the vector of all bands, in x - mean. `dependence` steps count as one."""
        weights = 1 / (dependence + self.transitions / BUDGETS)
        matrix = np.tensordot(weights, self.matrix, 1)
        return matrix, weights @ self.vector - matrix @ (mean - self.centre)

    def within(self, lift: Array, centre: Array) -> "Evidence":
        """On other unknowns y, around a centre of theirs, where x = lift y."""
        vector = self.vector - self.matrix @ (lift @ centre - self.centre)
        return Evidence(centre, lift.T @ self.matrix @ lift, vector @ lift, self.transitions)

    def copy(self) -> "Evidence":
        """One that can be added to, and leaves this one as it is."""
        return Evidence(*(each.copy() for each in self))

    def plus(self, part: "Evidence") -> "Evidence":
        """With a part that has the same centre."""
        return Evidence(self.centre, *(a + b for a, b in zip(self[1:], part[1:], strict=True)))


def condition(prior: Belief, evidence: Evidence, dependence: float) -> Belief:
    """The posterior, whatever the ranges. `dependence` transitions count as one."""
    (matrix, pull), root = evidence.weighted(prior.mean, dependence), prior.root
    precision = root.T @ matrix @ root
    precision[np.diag_indices(len(precision))] = 1 + (1 + 1e-12) * precision.diagonal()
    half = solve_triangular(np.linalg.cholesky(precision), root.T, lower=True, check_finite=False)
    return replace(prior, mean=prior.mean + half.T @ (half @ pull), covariance=half.T @ half)


def confine(belief: Belief, margin: float = PARAMETER_MARGIN) -> Belief:
    """The likeliest mean within the ranges, or within their margin where the data insists."""
    family, size = belief.system.family, belief.lateness
    mean, deviation = belief.mean[:size], belief.deviation[:size]
    room = 2 * margin * family.radius
    # A mass must not change its sign.
    below = np.where(family.lower > 0, np.minimum(room, family.lower / 2), room)
    above = np.where(family.upper < 0, np.minimum(room, -family.upper / 2), room)
    lower = family.lower - below * (mean < family.lower - OUTSIDE * deviation)
    upper = family.upper + above * (mean > family.upper + OUTSIDE * deviation)
    lower[family.forces], upper[family.forces] = 0.0, np.inf
    free = np.flatnonzero((deviation > 0) & (upper > lower))
    if ((lower <= mean) & (mean <= upper))[free].all():
        return belief
    scale = deviation[free]
    correlation = belief.covariance[np.ix_(free, free)] / np.outer(scale, scale)
    factor = cho_factor(correlation + 1e-12 * np.eye(len(free)), lower=True)
    whitener = solve_triangular(factor[0], np.eye(len(free)), lower=True)
    bounds = (lower - mean)[free] / scale, (upper - mean)[free] / scale
    move = lsq_linear(whitener, np.zeros(len(free)), bounds, method="bvls").x
    moved = belief.mean + belief.covariance[:, free] @ (cho_solve(factor, move) / scale)
    moved[free] = np.clip(moved[free], lower[free], upper[free])
    return replace(belief, mean=moved)


@dataclass(frozen=True, eq=False)
class Fit:
    """Where the search stands.

    Attributes:
        belief: The posterior.
        evidence: What the data says, from the last pass of the filter.
        dependence: How many transitions tell as much as one with an independent error.
        varying_noise: The filter's.
        margin: How far parameters may leave their ranges.
    """

    prior: Belief
    belief: Belief
    levels: Levels
    evidence: Evidence
    dependence: float = 1.0
    least_dependence: float = 1.0
    varying_noise: float = UNINFORMATIVE
    margin: float = PARAMETER_MARGIN

    @classmethod
    def begin(cls, prior: Belief, runs: Runs) -> "Fit":
        """With so much process noise that the filter stays near the readings."""
        system, data, n = prior.system, runs.transitions(), prior.system.prior.outputs
        levels = Levels.declared(system)
        points, c = data.point.copy(), system.family.dynamics.continuous
        points[:, c:] *= np.resize(prior.mean[prior.gains], points.shape[1] - c)
        with np.errstate(all="ignore"):
            missed = (
                data.following - system.family.dynamics.step(points, system.family.middle)[:, :n]
            )
        missed = np.minimum(
            np.nan_to_num(np.abs(missed), nan=np.inf), np.ptp(data.following, axis=0) + 1
        )
        process = np.quantile(missed[:, 1::2], 0.9, axis=0) ** 2 + prior.basis.kernel.variance
        return cls(prior, prior, levels._replace(process=process), Evidence.none(prior.mean))

    def filter(self) -> Filter:
        """At the present mean and levels."""
        return Filter(self.belief, self.levels, varying_noise=self.varying_noise)

    @property
    def unexplained(self) -> Array:
        """The deviation of the process noise, as a change of each joint's velocity in a step."""
        if not self.levels.as_force:
            return np.sqrt(self.levels.process)
        return np.asarray(np.sqrt(velocity_effects(self.prior.system) ** 2 @ self.levels.process))

    def smoothed(self, runs: Runs) -> tuple[Step, Scores]:
        """The filter's steps, and its joints' scores."""
        steps = self.filter().stacked(runs)
        return steps, smooth(self.prior.system, steps, steps.error)[0]

    @property
    def complexity(self) -> float:
        """What the prior adds to `unlikeliness`, for the negative log marginal likelihood."""
        root = self.prior.root
        matrix = self.evidence.weighted(self.prior.mean, self.dependence)[0]
        moved = np.linalg.lstsq(root, self.belief.mean - self.prior.mean, rcond=None)[0]
        narrowing = np.linalg.slogdet(np.eye(root.shape[1]) + root.T @ matrix @ root)[1]
        return float(narrowing + moved @ moved) / 2

    def given(self, evidence: Evidence) -> "Fit":
        """With the posterior that follows from this evidence."""
        belief = confine(condition(self.prior, evidence, self.dependence), self.margin)
        return replace(self, belief=belief, evidence=evidence)

    def refined(self, runs: Runs, rounds: int) -> tuple["Fit", Step, Scores]:
        """After some rounds on a sample, with the last one's steps and its joints' scores."""
        fit, system = self, self.prior.system
        for _ in range(rounds):
            steps, mean = fit.filter().stacked(runs), fit.belief.mean
            evidence = Evidence.none(mean)
            evidence.add(steps, runs.bands, mean)
            fit = fit.given(evidence)
            move = fit.belief.mean - mean
            error = steps.error - steps.slope @ move
            process, reading = smooth(system, steps, error)
            levels, settled = _likelier(system, fit.levels, process, reading, len(runs))
            dependence = max(_dependence(fit.belief, steps, error), self.least_dependence)
            fit = replace(fit, levels=levels, dependence=dependence)
            if settled and (np.abs(move) <= fit.belief.deviation / 2 + 1e-12).all():
                break
        return fit, steps, process

    def settled(self, runs: Runs, rounds: int) -> "Fit":
        """After some rounds, and without process noise if the data is as likely without any.

        At rest that noise and the parameters can stand in for each other, so the rounds alone
        would approach that answer only slowly.
        """
        fit, steps, scores = self.refined(runs, rounds)
        if (fit.levels.process * scores.variance).mean(axis=(0, 1)).max() > _DOMINANT:
            return fit
        calm = replace(fit, levels=fit.levels._replace(process=_NEGLIGIBLE * fit.levels.process))
        calm, calm_steps, _ = calm.refined(runs, _CALM_ROUNDS)
        needed = _NOISE_GAIN + len(scores.slope.T)
        return calm if unlikeliness(calm_steps) < unlikeliness(steps) + needed else fit

    def completed(self, runs: Runs) -> tuple["Fit", int]:
        """After one pass over any amount of data, with the number of late commands in it.

        Errors of the model pass for early commands as often as for late ones, and count as none.
        """
        evidence, late, early = Evidence.none(self.belief.mean), 0, 0
        order = np.lexsort([runs.lengths, runs.bands])
        for first in range(0, len(order), _SEGMENTS_AT_ONCE):
            part = runs.select(order[first : first + _SEGMENTS_AT_ONCE])
            for step in self.filter().steps(part):
                evidence.add(step, part.bands, self.belief.mean)
                late, early = late + int(step.late.sum()), early + int(step.early.sum())
        is_chance = bdtrc(late - 1, late + early, 0.5) > _CHANCE
        return self.given(evidence), 0 if is_chance else late

    def with_lead(self, runs: Runs, rounds: int) -> "Fit":
        """After some rounds with `Belief.lead` free, if the readings show one."""
        if not (lead := apparent_lead(self.prior.system, runs.transitions())):
            return self
        # From no lead at all, the rounds may settle for more noise.
        mean = self.belief.mean.copy()
        mean[self.belief.lead] = lead
        freed = replace(
            self, prior=self.prior.with_any_lead(), belief=replace(self.belief, mean=mean)
        ).refined(runs, rounds)[0]
        # Feedback on noisy positions also looks like a lead, so the fit has to confirm this one.
        confirmed = np.sign(lead) * freed.belief.mean[freed.belief.lead] > LEAST_LEAD
        return freed if confirmed else self


def unlikeliness(steps: Step) -> float:
    """The negative log-likelihood of stacked steps. One that was lost counts as the worst other."""
    used = steps.whitener.any(axis=(2, 3))
    whitener, error = steps.whitener[used], steps.error[used]
    white = (whitener @ error[..., None])[..., 0]
    costs = (white**2 / 2 - np.log(np.abs(whitener.diagonal(0, 1, 2)))).sum(axis=1)
    return (
        float(costs.sum() + (steps.present & ~used).sum() * costs.max()) if len(costs) else np.inf
    )


def _dependence(belief: Belief, steps: Step, error: Array) -> float:
    """How much harder whole segments pull on the unknowns than their steps would if independent.

    A hand on the plant, or a force that the equations lack, makes errors that repeat.
    """
    white = (steps.whitener @ error[..., None])[..., 0]
    pulls = (white[:, :, None] @ steps.whitener @ steps.slope)[:, :, 0] @ belief.root
    return float(np.square(pulls.sum(axis=0)).sum() / (np.square(pulls).sum() + TINY))


def _likelier(
    system: System, levels: Levels, process: Scores, reading: Scores, count: int
) -> tuple[Levels, bool]:
    """MacKay's update: each variance times the samples that it shows, over those it should show.

    One more is expected than that, so a process noise that the data does not need dies out.
    """
    # Pushes must not set the level, or the filter would not see them as outliers.
    clipped = np.minimum(process.slope**2, _CLIPPED * process.variance) / _CLIPPED_MEAN
    shown, expected = (
        levels.process * each.sum(axis=(0, 1)) for each in (clipped, process.variance)
    )
    # Where few samples show, the quotient understates the way to go by about half.
    factor = np.clip((shown / (expected + 1)) ** (2 - expected / count), 0.01, 100)
    settled = (np.abs(np.log(factor)) < _SETTLED) | ((expected < 1) & (factor < 1))
    declared = Levels.declared(system).reading
    gaussian = system.noise.deviation[system.noise.reported] ** 2
    shown, expected = (
        levels.reading * each.sum(axis=(0, 1)) for each in (reading.slope**2, reading.variance)
    )
    sensors = (levels.reading * shown + _DECLARED_READINGS * declared) / (
        expected + _DECLARED_READINGS
    )
    sensors = np.maximum(sensors, declared - (1 - _QUIETEST) * gaussian)
    steady = np.abs(np.log(sensors / levels.reading)) < _SETTLED
    found = levels._replace(process=levels.process * factor, reading=sensors)
    return found, bool(settled.all() and steady.all())
