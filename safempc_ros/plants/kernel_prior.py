"""Default hyperparameter priors, from how wrong the prior can be over the declared ranges."""

import numpy as np

from ..core.arrays import Array
from ..core.model.family import Family
from ..core.model.gp import Kernel
from ..core.model.prior import Prior

_PLANTS = 16
_POINTS = 200
# No declared range covers every effect, so a share of each step's own change stays in doubt.
_UNDECLARED = 0.003
_LENGTH_PER_REACH = 2.0


def default_kernel(
    family: Family, prior: Prior, vertices: Array, origin: Array, features: Array, reach: Array
) -> Kernel:
    """Fit a plane to the prior's error for extreme plants, over the hull of `vertices`.

    The linear variances are the planes' mean squared slopes, and the Matern variance is the
    largest mean square of what a plane leaves.
    """
    rng = np.random.default_rng(0)
    corners = rng.permutation(family.corners(rng))[:_PLANTS]
    mixed = rng.dirichlet(np.ones(2), _POINTS)[:, :, None]
    points = (mixed * vertices[rng.integers(len(vertices), size=(_POINTS, 2))]).sum(axis=1)
    inputs, predicted = (points - origin)[:, features], prior.predict(points)
    slopes, leftovers = [], []
    for parameters in corners:
        error = family.step(points, np.tile(parameters, (_POINTS, 1))) - predicted
        slope = np.linalg.lstsq(inputs, error, rcond=1e-3)[0]
        slopes.append(slope.T**2)
        leftovers.append(np.mean((error - inputs @ slope) ** 2, axis=0))
    floor = _UNDECLARED**2 * np.mean((predicted - points[:, : prior.outputs]) ** 2, axis=0) + 1e-16
    return Kernel(
        np.max(leftovers, axis=0) + floor,
        np.tile(_LENGTH_PER_REACH * reach, (prior.outputs, 1)),
        np.mean(slopes, axis=0) + floor[:, None] / reach**2,
    )
