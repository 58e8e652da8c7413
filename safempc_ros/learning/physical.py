"""Learns the family's parameters, and a Gaussian process for what the equations leave."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.model.information import select_by_variance
from ..core.model.learned import Model, Transitions
from ..core.safety.system import System
from .diagnosis import (
    drive_fault,
    immobile,
    likely_cause,
    may_be_late,
    missing_efforts,
    suspicious,
    undeclared_delay,
)
from .estimates import estimates
from .filtering import Estimate, Filter, Levels, Scores, Step
from .fitting import Evidence, Fit
from .hyperparameters import fit_beside_features
from .plausibility import envelope, implausibility
from .prediction import RARELY, validate
from .runs import SHORT_SEGMENT, Runs
from .training import Verdict, too_little
from .unknowns import INDUCING_POINTS, Basis, Belief

# The search runs on a sample of this many transitions. Its last step takes in all of them.
SAMPLE = 1500
_FIRST_ROUNDS, _LATER_ROUNDS = 7, 5
# A push from a hand lasts about this many steps.
_PUSH = 30.0
# If a push raised an alarm, it is taken to end within so many seconds.
_PUSH_TAIL = 0.2
_KERNEL_SAMPLES = 64
# A step tells about the kernel if its noise is at most this multiple of the least.
_TELLING = 30.0
# An online update solves for the unknowns at least this often, to stay near the readings.
_ONLINE_STEPS = 8


def _inducing_basis(system: System, points: Array) -> Basis:
    """Most of the points spread over the data, and the others over the safe set."""
    kernel, safe = system.learning.kernel, system.features(envelope(system).points)
    count, noise = min(INDUCING_POINTS, system.learning.max_points), 1e-3 * np.sqrt(kernel.variance)
    visited = system.features(points)
    visited = visited[select_by_variance(kernel, noise, visited, 3 * count // 4)[0]]
    rest = safe[select_by_variance(kernel, noise, safe, count - len(visited))[0]]
    return Basis(kernel, np.vstack([visited, rest]))


def _with_fitted_kernel(fit: Fit, steps: Step, scores: Scores) -> Fit:
    """GPy's hyperparameters, from what the smoother says each step added to each velocity."""
    belief, system = fit.belief, fit.prior.system
    family, kernel, points = system.family, belief.basis.kernel, steps.point[steps.present]
    slope, precision = (each[steps.present] for each in scores)
    rng, found = np.random.default_rng(0), []
    for j in range(len(kernel.variance)):
        telling = np.flatnonzero(_TELLING * precision[:, j] > np.quantile(precision[:, j], 0.9))
        rows = rng.permutation(telling)[:_KERNEL_SAMPLES]
        if len(rows) < _KERNEL_SAMPLES // 4:
            found.append((kernel.variance[j], kernel.length_scales[j], kernel.linear_variance[j]))
            continue
        features = system.features(points[rows])
        learned = (
            belief.basis(features)[:, j]
            @ belief.mean[belief.weights].reshape(len(kernel.variance), -1)[j]
        )
        sensitivity = family.dynamics.linearise(points[rows], family.middle).sensitivity[
            :, 2 * j + 1
        ]
        sensitivity[:, family.forces] *= -np.sign(points[rows][:, 2 * family.driven + 1])
        explained = sensitivity @ (belief.mean - fit.prior.mean)[: belief.lateness]
        found.append(
            fit_beside_features(
                kernel,
                j,
                float(np.mean(1 / precision[rows, j])) ** 0.5,
                features,
                sensitivity * fit.prior.deviation[: belief.lateness],
                explained + learned + slope[rows, j] / precision[rows, j],
            )
        )
    variance, scales, linear = map(np.array, zip(*found, strict=True))
    belief = belief.with_kernel(
        replace(kernel, variance=variance, length_scales=scales, linear_variance=linear)
    )
    return replace(fit, prior=Belief.declared(system, belief.basis), belief=belief)


def _model(belief: Belief, like: Model, version: int) -> Model:
    return replace(like, posterior=belief.posterior(), physics=belief.physics(), version=version)


def _has_learned(model: Model | None) -> bool:
    return model is not None and model.physics is not None and len(model.posterior.points) > 0


def _search(system: System, sample: Runs, inherited: Model | None) -> Fit:
    if inherited is not None:
        return Fit.begin(Belief.of(system, inherited), sample).settled(
            sample, _FIRST_ROUNDS + _LATER_ROUNDS
        )
    data = sample.transitions()
    prior = Belief.declared(system, _inducing_basis(system, data.point))
    short = Runs.cut(system, data, SHORT_SEGMENT)
    first, steps, scores = Fit.begin(prior, short).refined(short, _FIRST_ROUNDS)
    fit = _with_fitted_kernel(first, steps, scores).settled(sample, _LATER_ROUNDS)
    if implausibility(system, _model(fit.belief, system.initial_model(), 0)):
        # The process may have taken pushes for dynamics. This leaves them to the process noise.
        return replace(first, least_dependence=_PUSH).settled(sample, _LATER_ROUNDS)
    return fit


def _after_alarm(system: System, transitions: Transitions) -> Transitions:
    """A change of the plant lasts, and a push does not. So what raised an alarm is left out."""
    alarms = np.flatnonzero(transitions.alarm)
    if not len(alarms):
        return transitions
    return transitions[alarms[-1] + 1 + round(_PUSH_TAIL / system.prior.period) :]


def train(
    system: System,
    transitions: Transitions,
    previous: Model,
    inherited: Model | None = None,
    headroom: float = 1.0,
) -> tuple[Verdict, Fit | None]:
    """Learn a model that follows `previous`. With it comes the fit, for online updates.

    `inherited` stands for data that is not at hand. It is the prior until an alarm outdates it.
    """
    data = _after_alarm(system, transitions)
    if refusal := too_little(data):
        return refusal, None
    runs, version = Runs.cut(system, data), previous.version + 1
    sample, blank = runs.sample(SAMPLE), replace(system.initial_model(), validation=version)
    inherited = inherited if _has_learned(inherited) and not transitions.alarm.any() else None
    if inherited is not None and len(data) < SAMPLE:
        blank = replace(blank, disturbance=inherited.disturbance)
    try:
        fit, late = _search(system, sample, inherited).completed(runs)
        model, unexplained = _model(fit.belief, blank, version), np.sqrt(fit.levels.process)
        if objection := implausibility(system, model, unexplained):
            return Verdict(None, f"{objection}; {likely_cause(system, runs)}"), None
        fault = missing_efforts(system, runs, unexplained) or immobile(system, runs)
        if fault := fault or (drive_fault(system, runs) if suspicious(fit) else ""):
            return Verdict(None, f"no declared plant behaves like this; {fault}"), None
        model, tested = validate(fit, sample, model, headroom)
    except np.linalg.LinAlgError as error:
        return Verdict(None, f"the fit failed ({error}); {likely_cause(system, runs)}"), None
    if not model.scale.max() <= system.learning.max_widening:
        reason = (
            f"cannot be calibrated: it needs {model.scale.max():.1f} times its interval to cover "
            f"held-out data, and the limit is {system.learning.max_widening:g}"
        )
        return Verdict(None, f"{reason}; {likely_cause(system, runs)}"), None
    found = estimates(system, model)
    warnings = [each.warning for each in found]
    if late:
        advice = ", so raise `timing.jitter`" if late > RARELY * len(data) else ""
        warnings.append(f"{late} of {len(data)} commands acted late{advice}")
    if may_be_late(fit):
        warnings.append(undeclared_delay(system, runs))
    warnings = [each for each in warnings if each]
    parts = [
        f"{len(data)} transitions, widened {model.scale.max():.2f} times, covers "
        f"{model.coverage:.1%} of {tested} held-out transitions",
        ", ".join(str(each) for each in found if not each.outside),
        *(f"warning: {each}" for each in warnings),
    ]
    return Verdict(model, "; ".join(filter(None, parts)), tuple(warnings), late), fit


@dataclass(frozen=True, eq=False)
class Online:
    """A fit that takes in transitions as they come, with its kernel and noise levels unchanged.

    Attributes:
        estimate: Where the filter stands, after the transitions in `last`.
    """

    fit: Fit
    estimate: Estimate | None = None
    last: Transitions | None = None

    @classmethod
    def of(cls, system: System, model: Model) -> "Online":
        """With a model as the prior."""
        if _has_learned(model):
            prior = Belief.of(system, model)
        else:
            prior = Belief.declared(system, _inducing_basis(system, system.origin[None]))
        levels = Levels.declared(system, model.disturbance)
        return cls(Fit(prior, prior, levels, Evidence.none(prior.mean)))

    def update(self, model: Model, new: Transitions) -> tuple[Verdict, "Online"]:
        """The new data tests the model first. If it fails, only `train` may take the data in."""
        fit, system, estimate = self.fit, self.fit.prior.system, self.estimate
        data = new if self.last is None else Transitions.join([self.last, new])
        runs, evidence, start = Runs.cut(system, data), fit.evidence.copy(), len(data) - len(new)
        tolerance, skipped = (
            system.learning.max_widening**2,
            replace(self, estimate=None, last=None),
        )
        try:
            for row in range(start, len(data)):
                one = runs.single(row)
                follower = Filter(
                    fit.belief,
                    fit.levels,
                    doubts=True,
                    estimate=None if runs.first[row] else estimate,
                )
                (step,) = follower.steps(one)
                if not step.excess[0] <= tolerance:
                    reason = "online update skipped: the new transitions contradict the model"
                    return Verdict(None, reason), skipped
                evidence.add(step, one.bands, fit.belief.mean)
                estimate = follower.estimate
                if (len(data) - 1 - row) % _ONLINE_STEPS == 0:
                    assert estimate is not None
                    before, fit = fit.belief.mean, fit.given(evidence)
                    estimate = estimate._replace(
                        state=estimate.state + estimate.slope @ (fit.belief.mean - before)
                    )
            updated = _model(fit.belief, model, model.version + 1)
        except np.linalg.LinAlgError as error:
            return Verdict(None, f"online update failed: {error}"), skipped
        if objection := implausibility(system, updated):
            return Verdict(None, f"online update skipped: {objection}"), skipped
        return Verdict(updated, "online update"), Online(fit, estimate, data[-1:])
