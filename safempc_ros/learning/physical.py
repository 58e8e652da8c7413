"""Learns the family's parameters, and a Gaussian process for what the equations leave."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.model.information import select_by_variance
from ..core.model.learned import Model, Transitions
from ..core.safety.bounds import confidence_scale
from ..core.safety.system import System
from .alarms import alarm_rows
from .estimates import estimates, summary
from .filtering import Estimate, Filter, Levels, Scores, Step, leading_of
from .fitting import Evidence, Fit, confine
from .forces.basis import ForceBasis
from .forces.bounded import declared_plant, with_found
from .forces.fit import (
    basis_for,
    unexplained_force,
    with_forces,
    with_noise_as_force,
)
from .forces.narrowing import narrowed
from .forces.words import force_finding, force_warnings, noise_warnings, push_warning
from .hyperparameters import fit_beside_features
from .judging.diagnosis import (
    drive_fault,
    drive_is_sound,
    immobile,
    likely_cause,
    may_be_late,
    missing_efforts,
    suspicious,
    undeclared_delay,
)
from .judging.plausibility import envelope, implausibility
from .prediction import RARELY, prediction_errors, validate
from .runs import SHORT_SEGMENT, Runs
from .training import too_little
from .unknowns import INDUCING_POINTS, Basis, Belief
from .verdict import Verdict

# The search runs on a sample of this many transitions. Its last step takes in all of them.
SAMPLE = 1500
_FIRST_ROUNDS, _LATER_ROUNDS = 7, 5
# A push from a hand lasts about this many steps.
_PUSH = 30.0
# A model explains an alarm if it covers this share of its steps.
_EXPLAINED = 0.9
# Noise of this share of a typical step's change is as good as none.
_QUIET = 0.005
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
    return replace(fit, prior=replace(fit.prior, basis=belief.basis), belief=belief)


def _model(belief: Belief, like: Model, version: int) -> Model:
    """With the noise and the bounds of another model."""
    force = None
    if belief.controls is not None:
        beta = float(confidence_scale(belief.system, like).max())
        belief = confine(narrowed(confine(belief.without_doubtful_friction()), beta))
        force = belief.force()
    if like.force is not None:
        force = replace(force or like.force, noise=like.force.noise, bound=like.force.bound)
    physics, posterior = belief.physics(), belief.posterior()
    return replace(like, posterior=posterior, physics=physics, force=force, version=version)


def _has_learned(model: Model | None) -> bool:
    return model is not None and model.physics is not None and len(model.posterior.points) > 0


def _implausibility(fit: Fit, model: Model, unexplained: Array | None = None) -> str:
    """A large force may stand in for a broken drive, unless the drive has shown itself sound."""
    system = fit.prior.system
    objection = implausibility(system, model, unexplained)
    if objection and model.force is not None and drive_is_sound(fit):
        return implausibility(system, replace(model, force=None), unexplained)
    return objection


def _search(system: System, curves: ForceBasis, sample: Runs, inherited: Model | None) -> Fit:
    data = sample.transitions()
    if inherited is not None:
        prior = Belief.of(system, inherited, curves)
        first = Fit.begin(prior, sample).refined(sample, _FIRST_ROUNDS)[0]
        first = first.with_lead(sample, _FIRST_ROUNDS)
        return with_forces(first, first.prior, sample).settled(sample, _LATER_ROUNDS)
    prior = Belief.declared(system, _inducing_basis(system, data.point)).with_curves(curves)
    short = Runs.cut(system, data, SHORT_SEGMENT)
    first = Fit.begin(prior, short).refined(short, _FIRST_ROUNDS)[0].with_lead(short, _FIRST_ROUNDS)
    fit = with_forces(first, first.prior, sample)
    fit = _with_fitted_kernel(fit, *fit.smoothed(short)).settled(sample, _LATER_ROUNDS)
    if _implausibility(fit, _model(fit.belief, system.initial_model(), 0)):
        # The process may have taken pushes for dynamics. This leaves them to the process noise.
        return replace(first, least_dependence=_PUSH).settled(sample, _LATER_ROUNDS)
    return fit


def _lead_error(fit: Fit) -> Array:
    """The most that `Belief.lead` changes a step in the safe set, since a model lacks it."""
    belief, system = fit.belief, fit.prior.system
    n, points = system.prior.outputs, envelope(system).points
    leading = belief.mean[belief.lead] * leading_of(system)[:n, :n]
    behind = points.copy()
    behind[:, :n] -= points[:, :n] @ leading.T
    plain, led = (
        system.family.dynamics.step(each, system.family.middle)[:, :n] for each in (points, behind)
    )
    return np.asarray(np.abs(led + led @ leading.T - plain).max(axis=0))


def _explains(fit: Fit, some: Transitions, without: Fit | None) -> bool:
    """Whether some of a fit's data are no outliers, and need no more than a fit `without` them.

    That is neither more noise, nor another parameter outside its range.
    """
    system, usual_noise = fit.prior.system, without.unexplained if without else 0.0
    if without and not np.isin(fit.belief.outside, without.belief.outside).all():
        return False
    steps = fit.filter().stacked(Runs.cut(system, some))
    quiet = fit.unexplained <= 2 * usual_noise + _QUIET * envelope(system).change
    return bool(quiet.all() and (steps.excess[steps.present] <= 1).mean() >= _EXPLAINED)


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
    version, rows = previous.version + 1, alarm_rows(system, transitions)
    if not rows.stop:
        return _fitted(system, transitions, version, headroom, inherited)
    alarming, since = transitions[rows], transitions[rows.stop :]
    if refusal := too_little(since):
        return refusal, None
    verdict, fit = _fitted(system, since, version, headroom)
    model = verdict.model
    changed = model and prediction_errors(system, model, alarming).coverage >= _EXPLAINED
    # A force that nobody declared may be anything where there is no data, and so explains any step.
    if model and changed and not model.found_forces.any():
        return verdict, fit
    # If something that repeats explains all, it was neither a change of the plant nor a push.
    # The alarm's own steps show where the plant has been, if a force that stayed accounts for them.
    stale = rows.start if changed else rows.stop
    whole, whole_fit = _fitted(system, transitions, version, headroom, stale=stale)
    if whole_fit is not None and _explains(whole_fit, alarming, fit):
        return whole, whole_fit
    if changed or fit is None:
        return verdict, fit
    sizes = unexplained_force(fit, Runs.cut(system, alarming))
    warning = push_warning(system, sizes, rows.stop)
    return replace(verdict, warnings=(*verdict.warnings, warning)), fit


def _fitted(
    system: System,
    data: Transitions,
    version: int,
    headroom: float,
    inherited: Model | None = None,
    stale: int = 0,
) -> tuple[Verdict, Fit | None]:
    """On all of the data. The first `stale` transitions leave the force's bound in force."""
    if refusal := too_little(data):
        return refusal, None
    runs, inherited = Runs.cut(system, data), inherited if _has_learned(inherited) else None
    sample, blank = runs.sample(SAMPLE), replace(system.initial_model(), validation=version)
    if inherited is not None and len(data) < SAMPLE:
        blank = replace(blank, disturbance=inherited.disturbance)
    beta = float(confidence_scale(system, blank).max())
    try:
        curves = basis_for(system, runs, inherited.force if inherited else None, stale)
        fit = with_noise_as_force(_search(system, curves, sample, inherited), sample, beta)
        fit, late = fit.completed(runs)
        fit, found = with_found(fit, sample, beta)
        lead_error = _lead_error(fit)
        disturbance = np.max([found.disturbance, blank.disturbance, lead_error / beta], 0)
        model = _model(
            fit.belief, replace(blank, force=found.force, disturbance=disturbance), version
        )
        if objection := _objection(fit, model, runs):
            return Verdict(None, (objection,), tuple(force_warnings(system, found))), None
        model, tested = validate(fit, sample, model, headroom)
    except np.linalg.LinAlgError as error:
        return Verdict.refusal(f"the fit failed ({error}); {likely_cause(system, runs)}"), None
    if not model.scale.max() <= system.learning.max_widening:
        reason = (
            f"cannot be calibrated: it needs {model.scale.max():.1f} times its interval to cover "
            f"held-out data, and the limit is {system.learning.max_widening:g}"
        )
        return Verdict.refusal(f"{reason}; {likely_cause(system, runs)}"), None
    parameters = estimates(system, model)
    warnings = force_warnings(system, found)
    warnings += noise_warnings(system, beta * model.disturbance - lead_error)
    warnings += [each.warning for each in parameters]
    # A force that does not repeat passes for a late command now and then.
    if late > RARELY * len(data) * fit.levels.as_force:
        advice = ", so raise `timing.jitter`" if late > RARELY * len(data) else ""
        warnings.append(f"{late} of {len(data)} commands acted late{advice}")
    if lead := fit.belief.mean[fit.belief.lead]:
        warnings.append(
            f"positions run {abs(lead):.2g} periods {'ahead of' if lead > 0 else 'behind'} their "
            "velocities, as under Euler's method or a `velocity_filter`; the model is wider for it"
        )
    if may_be_late(fit):
        warnings.append(undeclared_delay(system, runs))
    findings = (
        f"{len(data)} transitions, widened {model.scale.max():.2f} times, covers "
        f"{model.coverage:.1%} of {tested} held-out transitions",
        summary(parameters),
        force_finding(system, found),
    )
    return Verdict(model, tuple(filter(None, findings)), tuple(filter(None, warnings)), late), fit


def _objection(fit: Fit, model: Model, runs: Runs) -> str:
    """Why the plant file speaks against a model. Empty if it does not."""
    system = fit.prior.system
    if objection := _implausibility(fit, model, fit.unexplained):
        return f"{objection}; {likely_cause(system, runs)}"
    fault = missing_efforts(system, runs, fit.unexplained) or immobile(system, runs, model.force)
    # Small efforts within a declared dead band look like a weak drive.
    if not fault and suspicious(fit) and declared_plant(fit, runs.sample(SAMPLE)) is None:
        fault = drive_fault(system, runs)
    return fault and f"no declared plant behaves like this; {fault}"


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
        levels = Levels.declared(system, model)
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
                    return Verdict.refusal(reason), skipped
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
            return Verdict.refusal(f"online update failed: {error}"), skipped
        if objection := _implausibility(fit, updated):
            return Verdict.refusal(f"online update skipped: {objection}"), skipped
        return Verdict(updated, ("online update",)), Online(fit, estimate, data[-1:])
