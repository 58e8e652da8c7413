"""Adds the unknown forces to a fit, and says how large they are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...core.arrays import TINY, Array
from ...core.model.curves import KINDS, KNOTS
from ...core.model.force import Force
from ...core.safety.system import System
from ..filtering import velocity_effects
from ..fitting import Evidence, Fit, unlikeliness
from ..judging.plausibility import force_scales
from ..runs import Runs
from ..training import COVERAGE
from ..unknowns import Belief
from .basis import ForceBasis
from .terms import LEAST_GAIN, Likelihood, Term, chosen_terms, stacked, standing_terms

#: A force that nobody declared counts from this share of its scale on.
MATERIAL = 0.01
# A force cancels parameters if no more than this share of it is left once those are moved.
_CANCELLED = 0.5
# The terms are chosen this often, since the filter sees more once the first have calmed it.
_CHOICES, _ROUNDS = 4, 4
# The share of the process noise that the first choice is made with.
_CALM = 0.003
#: A bound for such a force is this many times what the data shows.
ADVISED = 1.25
# A small one may only have begun. It gets so many times its size, up to this share of its scale.
_BEYOND_DATA, _USUAL = 2.0, 0.125
# The deviation that is expected of a push, as a share of the scale.
_PUSH = 0.1


def basis_for(system: System, runs: Runs, known: Force | None = None, stale: int = 0) -> ForceBasis:
    """Over all of the data. Unless a force is `known`, it has the terms that need no choosing.

    The first `stale` transitions do not count as visits.
    """
    family = system.family
    telling = np.ones((len(runs.data), len(family.reads)), dtype=bool)
    telling[:, family.driven] = (runs.direction != 0) | (family.friction[:, 1] == 0)
    telling[:stale] = False
    basis = ForceBasis.over(system, runs.data.point, telling, known)
    bounds = family.radius[family.unknown] * (known is None)
    return basis.extended(stacked(standing_terms(bounds), len(bounds)))


def _per_knot(fit: Fit, base: Belief, runs: Runs) -> Fit:
    """With the evidence on anything that is added to the curves of `base`: a weight per knot."""
    joints, count = len(base.curves.offset), base.curves.offset.size
    prior = base.with_terms(np.eye(count).reshape(joints, KINDS, KNOTS, count), 0.0)
    added = (
        fit.belief.curves.factors[:, :, :, base.curves.size :] @ fit.belief.mean[len(base.mean) :]
    )
    mean = np.append(fit.belief.mean[: len(base.mean)], added)
    covariance = prior.covariance.copy()
    kept = slice(len(base.mean))
    covariance[kept, kept] = fit.belief.covariance[kept, kept]
    wide = replace(fit, prior=prior, belief=replace(prior, mean=mean, covariance=covariance))
    evidence = Evidence.none(mean)
    for step in wide.filter().steps(runs):
        evidence.add(step, runs.bands, mean)
    return replace(wide, evidence=evidence)


def _likeliest_terms(wide: Fit, base: Belief, scales: Array) -> list[Term]:
    """Beside the prior `base`, by the evidence on all knots."""
    knots, used = base.curves.offset.size, base.system.family.reads.any(axis=2)
    whole = Likelihood(*wide.evidence.weighted(np.pad(base.mean, (0, knots)), wide.dependence))
    left = whole.given(np.pad(base.root, ((0, knots), (0, 0))), slice(len(base.mean), None))
    return chosen_terms(left, base.curves.grid, np.asarray(used), scales)


def _with_terms(wide: Fit, base: Belief, terms: list[Term]) -> Fit:
    """The fit with these terms, from the evidence on all knots."""
    factors = stacked(terms, len(base.curves.offset))
    prior, first = base.with_terms(factors), len(base.mean)
    lift = np.zeros((len(wide.belief.mean), len(prior.mean)))
    lift[:first, :first] = np.eye(first)
    lift[first:, first:] = factors.reshape(len(lift) - first, -1)
    return replace(wide, prior=prior).given(wide.evidence.within(lift, prior.mean))


def _material(wide: Fit, base: Belief, terms: list[Term], points: Array) -> tuple[list[Term], Fit]:
    """The terms of those joints whose force is declared or material, and the fit with them."""
    family, fit = base.system.family, _with_terms(wide, base, terms)
    counts = family.radius[family.unknown] > 0
    if not all(counts[each.joint] for each in terms):
        counts |= _least_force(fit.belief, points).left > MATERIAL * force_scales(base.system)
    kept = [each for each in terms if counts[each.joint]]
    return kept, fit if len(kept) == len(terms) else _with_terms(wide, base, kept)


def _uncancelled_terms(wide: Fit, base: Belief, points: Array) -> list[Term]:
    """The likeliest terms, chosen again if a parameter has left its range only to cancel them.

    A friction and a force that follows the speed differ so little that a slight misfit can drive
    both to any size.
    """
    scales = force_scales(base.system)
    terms = _likeliest_terms(wide, base, scales)
    belief = _with_terms(wide, base, terms).belief
    if not (terms and len(outside := belief.outside)):
        return terms
    least = _least_force(belief, points)
    if not (least.left < _CANCELLED * least.whole).any():
        return terms
    return _likeliest_terms(wide, base.given(outside, least.parameters[outside]), scales)


def _choice(wide: Fit, base: Belief, points: Array) -> tuple[list[Term], Fit]:
    """The likeliest terms, unless those need a parameter outside its range and others do not.

    A dead band looks much like a heavier plant. Where the file allows for only one, it decides.
    """
    family, scales = base.system.family, force_scales(base.system)
    terms, fit = _material(wide, base, _uncancelled_terms(wide, base, points), points)
    bounds, outside = family.radius[family.unknown], fit.belief.outside
    if not (len(outside) and bounds.any()):
        return terms, fit
    ends = fit.belief.mean[outside].clip(family.lower[outside], family.upper[outside])
    others = _likeliest_terms(wide, base.given(outside, ends), scales * (bounds > 0))
    within = _with_terms(wide, base, others)
    forces = np.abs(within.belief.curves_at(family.force_arguments(points))[0])
    if len(within.belief.outside) or (np.quantile(forces, COVERAGE, axis=0) > bounds).any():
        return terms, fit
    return others, within


def with_forces(fit: Fit, base: Belief, runs: Runs) -> Fit:
    """With the terms that the data calls for, added to the prior `base`."""
    before, misfit = fit, np.inf
    points, last = runs.transitions().point, list[tuple[int, ...]]()
    # White noise can stand in for a force that repeats, and then hides it. So this begins calm.
    fit = replace(fit, levels=fit.levels._replace(process=_CALM * fit.levels.process))
    for _ in range(_CHOICES):
        terms, tried = _choice(_per_knot(fit, base, runs), base, points)
        if not terms:
            return before
        tried, steps, _ = tried.refined(runs, _ROUNDS)
        # To first order, a line in the input and a lower inertia copy any curve that the fit has.
        # So a later choice must hold up in the equations themselves.
        spared = max(len(fit.belief.mean) - len(tried.belief.mean), 0)
        if (found := unlikeliness(steps)) > misfit + LEAST_GAIN + spared / 2:
            break
        fit, misfit = tried, found
        if last == (last := sorted((*each[:2], each.factor.shape[1]) for each in terms)):
            break
    # Begun calm, terms can also stand in for noise.
    noisy, steps, _ = before.refined(runs, _ROUNDS)
    gain = (unlikeliness(steps) - misfit) / fit.dependence
    return fit if gain > LEAST_GAIN + fit.complexity - noisy.complexity else before


class _LeastForce(NamedTuple):
    """The `parameters` that take over most of a force, and its size per joint before and after."""

    parameters: Array
    whole: Array
    left: Array


def _least_force(belief: Belief, points: Array) -> _LeastForce:
    """At some points, with the parameters moved as far as their ranges let them."""
    system, family = belief.system, belief.system.family
    forces, scales = belief.curves_at(family.force_arguments(points))[0], force_scales(system)
    parameters, left = belief.mean[: belief.lateness].copy(), forces
    own = np.flatnonzero((family.radius > 0) & ~family.varies)
    if len(own):
        slopes = family.dynamics.linearise(points, family.middle).sensitivity
        slopes = np.nan_to_num(slopes[:, 1 : system.prior.outputs : 2])
        as_forces = (
            np.linalg.pinv(slopes[..., family.unknown]) @ slopes[..., own] * family.radius[own]
        )
        now = (parameters - family.middle)[own] / family.radius[own]
        # One that lies outside its range may stay there, or come all the way back.
        room = np.minimum(-1 - now, 0), np.maximum(1 - now, 0)
        rows = (as_forces / scales[:, None]).reshape(-1, len(own))
        moved = lsq_linear(rows, (forces / scales).ravel(), room, "bvls").x
        parameters[own] += moved * family.radius[own]
        left = forces - as_forces @ moved
    return _LeastForce(parameters, *np.quantile(np.abs([forces, left]), COVERAGE, axis=1))


def with_noise_as_force(fit: Fit, runs: Runs, beta: float) -> Fit:
    """With process noise that enters as the unknown forces do, if that matters and fits."""
    system = fit.prior.system
    process = np.linalg.pinv(velocity_effects(system)) ** 2 @ fit.levels.process
    if not (beta * np.sqrt(process) > MATERIAL * force_scales(system)).any():
        return fit
    pushed = replace(fit, levels=fit.levels._replace(process=process, as_force=True))
    pushed, steps, _ = pushed.refined(runs, _ROUNDS)
    margin = 0.01 * len(runs)
    return (
        pushed if unlikeliness(steps) < unlikeliness(fit.filter().stacked(runs)) + margin else fit
    )


class Found(NamedTuple):
    """What a fit says of the unknown forces.

    Attributes:
        force: For a model. None if no joint has one.
        disturbance: Per physical state, the deviation of the noise that it does not take in.
        repeating: Per joint, the size of the force that repeats, over the data.
        noisy: The same for the force that does not.
        undeclared: Whether the two together are surely beyond the declared bound.
        size: Of the two together. It is within the declared bound, unless it is `undeclared`.
    """

    force: Force | None
    disturbance: Array
    repeating: Array
    noisy: Array
    undeclared: Array
    size: Array


def found_by(fit: Fit, runs: Runs, beta: float, as_declared: bool = False) -> Found:
    """With beta deviations of doubt. `as_declared` says that the bounds are known to hold."""
    belief, system, levels = fit.belief, fit.prior.system, fit.levels
    declared, (steps, scores) = system.family.radius[system.family.unknown], fit.smoothed(runs)
    means, features = belief.curves_at(system.family.force_arguments(steps.point[steps.present]))
    spread = features @ belief.covariance[belief.terms, belief.terms] * features
    variances = levels.process * levels.as_force
    pushes = variances * scores.slope[steps.present]
    surely = np.abs(means + pushes)
    surely -= beta * np.sqrt(np.abs(spread.sum(axis=2)))
    repeating, noisy = np.quantile(np.abs(means), COVERAGE, axis=0), beta * np.sqrt(variances)
    force = belief.force()
    # A curve that nobody declared was kept only because it is material.
    curved = force.mean.any(axis=(1, 2))
    least = np.maximum(declared, MATERIAL * force_scales(system) * ~curved)
    undeclared = (np.quantile(surely, COVERAGE, axis=0) > least) | (curved & (declared == 0))
    undeclared &= not as_declared
    # A line goes on beyond the data for sure. A wavy curve may swing far out there, in much doubt.
    anywhere = force.largest(beta)
    beyond = np.clip(_USUAL * force_scales(system), ADVISED * repeating, _BEYOND_DATA * repeating)
    bound = undeclared * (np.maximum(beyond, anywhere) + noisy)
    bounded, left = undeclared | (declared > 0), levels.process
    if levels.as_force:
        left = velocity_effects(system) ** 2 @ (left * ~bounded)
    # Unlike a Gaussian, a real force ends at a few times its mean size.
    crest = np.abs(pushes).max(axis=0) / (np.sqrt(np.square(pushes).mean(axis=0)) + TINY)
    noisy = np.minimum(noisy, crest * np.sqrt(variances))
    return Found(
        replace(force, noise=np.sqrt(variances) * bounded, bound=bound) if bounded.any() else None,
        np.sqrt(system.family.dynamics.joint_effect()[: system.prior.outputs] ** 2 @ left),
        repeating * bounded,
        noisy * bounded,
        undeclared,
        np.minimum(repeating + noisy, np.where(undeclared, np.inf, declared)),
    )


def unexplained_force(fit: Fit, runs: Runs) -> Array:
    """Per joint, the largest force that some steps show beyond a fit."""
    process = (_PUSH * force_scales(fit.prior.system)) ** 2
    pushed = replace(fit, levels=fit.levels._replace(process=process, as_force=True))
    steps, scores = pushed.smoothed(runs)
    return np.asarray(np.abs(process * scores.slope[steps.present]).max(axis=0))
