"""Gives the plant file its due before a declared force is called too small.

A force that varies in time, or with two things at once, is no sum of a joint's curves. Feedback
answers it, so it passes in part for a dead band and another inertia, and then looks larger.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from ...core.arrays import Array
from ..filtering import smooth
from ..fitting import Fit
from ..judging.plausibility import force_scales
from ..runs import Runs
from .fit import MATERIAL, Found, found_by

_ROUNDS = 4
# What the sensors' noise adds to a force is allowed for with this many deviations.
_SENSORS = 3.5
# Means over these numbers of steps are within the bound too, and have less of that noise.
_WINDOWS = (1, 5, 25)
_MOST_DOUBLINGS = 20


def _means(values: Array, steps: int) -> Array:
    """Of stacked steps, over one stretch after the other. The first three axes become one."""
    count = len(values) // steps
    means = values[: count * steps].reshape(count, steps, *values.shape[1:]).mean(axis=1)
    return np.asarray(means.reshape(-1, *values.shape[3:]))


def _least_share(fit: Fit, runs: Runs, own: Array) -> tuple[Array, float]:
    """The change of some parameters that makes the forces least, and their share of their bounds.

    The fit's process noise is a force, with those bounds as its deviations.
    """
    system, family, bounds = fit.prior.system, fit.prior.system.family, fit.levels.process**0.5
    steps, scores = fit.smoothed(runs)
    shown = (bounds**2 * scores.variance).clip(0, 1)
    effects = [smooth(system, steps, steps.slope[..., p])[0].slope for p in own]
    shares = bounds[:, None] * np.stack([scores.slope, *effects], axis=-1)
    rows, limits = [], []
    for window in _WINDOWS:
        means = _means(shares, window)
        margins = _SENSORS * np.sqrt(_means(shown * (1 - shown), window) / window)
        for sign in (-1, 1):
            rows.append(np.column_stack([-sign * means[:, 1:], np.full(len(means), -1.0)]))
            limits.append(margins - sign * means[:, 0])
    ends = np.array([family.lower_in_motion[own], family.upper[own]])
    room = [*(ends - fit.belief.mean[own]).T, (0, None)]
    found = linprog(np.eye(len(room))[-1], np.vstack(rows), np.concatenate(limits), bounds=room)
    return (found.x[:-1], found.fun) if found.success else (np.zeros(len(own)), np.inf)


def declared_plant(fit: Fit, runs: Runs) -> Array | None:
    """Parameters in their ranges under which each step's force is within its bound, if any are.

    A plant file that declares no force has none.
    """
    system, family = fit.prior.system, fit.prior.system.family
    if not family.radius[family.unknown].any():
        return None
    own = np.flatnonzero((family.radius > 0) & (fit.prior.deviation[: len(family.radius)] > 0))
    bounds = np.maximum(family.radius[family.unknown], MATERIAL * force_scales(system))
    levels, mean = fit.levels._replace(process=bounds**2, as_force=True), fit.prior.mean.copy()
    for _ in range(_ROUNDS):
        tried = replace(fit, belief=replace(fit.prior, mean=mean.copy()), levels=levels)
        move, share = _least_share(tried, runs, own)
        mean[own] += move
    return mean if share <= 1 else None


def _on_declared_joints(fit: Fit) -> Fit:
    """Without the curves of joints that declare no force."""
    prior, family = fit.prior, fit.prior.system.family
    others = prior.curves.factors[family.radius[family.unknown] == 0].any(axis=(0, 1, 2))
    weights = prior.terms.start + np.flatnonzero(others & (prior.deviation[prior.terms] > 0))
    return replace(fit, prior=prior.given(weights, np.zeros(len(weights)))).given(fit.evidence)


def with_found(fit: Fit, runs: Runs, beta: float) -> tuple[Fit, Found]:
    """If a declared plant explains every step after all, the fit gets enough doubt to hold it."""
    family, found = fit.prior.system.family, found_by(fit, runs, beta)
    if not found.undeclared.any() or (plant := declared_plant(fit, runs)) is None:
        return fit, found
    fit, own = _on_declared_joints(fit), family.physical
    for _ in range(_MOST_DOUBLINGS):
        if (np.abs(fit.belief.mean[own] - plant[own]) <= fit.belief.deviation[own]).all():
            break
        fit = replace(fit, dependence=2 * fit.dependence).given(fit.evidence)
    return fit, found_by(fit, runs, beta, as_declared=True)
