"""Default hyperparameter priors, from how wrong the equations can be over the safe set."""

import numpy as np

from ..arrays import Array
from .family import Family
from .gp import Kernel
from .prior import Prior

_PLANTS = 16
# No declared range covers every effect, so a share of each step's own change stays in doubt.
_UNDECLARED = 0.003
_LENGTH_PER_REACH = 2.0


def undeclared_kernel(prior: Prior, points: Array, reach: Array) -> Kernel:
    """One output per physical state, for what no parameter explains."""
    change = prior.predict(points) - points[:, : prior.outputs]
    floor = _UNDECLARED**2 * np.mean(change**2, axis=0) + 1e-16
    lengths = np.tile(_LENGTH_PER_REACH * reach, (prior.outputs, 1))
    return Kernel(floor, lengths, floor[:, None] / reach**2)


def with_declared(
    kernel: Kernel, family: Family, prior: Prior, points: Array, features: Array
) -> Kernel:
    """Add what the parameters can do, by fitting a plane to the prior's error for extreme plants.

    The linear variances gain the planes' mean squared slopes, and the Matern variance the largest
    mean square of what a plane leaves.
    """
    rng, predicted, slopes, leftovers = np.random.default_rng(0), prior.predict(points), [], []
    for parameters in rng.permutation(family.corners(rng))[:_PLANTS]:
        error = family.dynamics.step(points, parameters)[:, : prior.outputs] - predicted
        slope = np.linalg.lstsq(features, error, rcond=1e-3)[0]
        slopes.append(slope.T**2)
        leftovers.append(np.mean((error - features @ slope) ** 2, axis=0))
    return Kernel(
        kernel.variance + np.max(leftovers, axis=0),
        kernel.length_scales,
        kernel.linear_variance + np.mean(slopes, axis=0),
    )
