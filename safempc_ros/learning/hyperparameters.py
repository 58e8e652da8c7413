"""Maximum a posteriori hyperparameters, from GPy's marginal likelihood."""

import warnings
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..core.arrays import Array
from ..core.model.gp import Kernel
from ..errors import SafeMpcError

# Hyperparameters are log-normal around the plant file's values, with this deviation.
_LOG_DEVIATION = 1.0
# Data says nothing about places it has not been, so variances may fall, and length scales grow,
# only this far. Without the limit the likelihood drives them to extremes and the tube fails.
_LEAST_VARIANCE = 0.25
_LONGEST_SCALE = 3.0
_MOST_FACTOR = 1e4
_EVALUATIONS, _FEW_EVALUATIONS = 25, 8


def import_gpy() -> Any:
    """GPy, imported late: that takes a second, and only learning needs it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return import_module("GPy")
    except ImportError as error:
        raise SafeMpcError(f"learning needs GPy (pip install GPy matplotlib): {error}") from None


def gpy_model(
    kernel: Kernel,
    output: int,
    noise: float,
    points: Array,
    targets: Array,
    sensitivities: Array | None = None,
) -> Any:
    """One output as a GPy regression, with the kernel that the controller plans with.

    `sensitivities`, each scaled by its parameter's prior deviation, add a fixed linear kernel. They
    are the last columns of the regression's input.
    """
    gpy, points = import_gpy(), points[:, kernel.columns[output]]
    size = points.shape[1]
    matern = gpy.kern.Matern52(
        size, kernel.variance[output], kernel.length_scales[output], ARD=True
    )
    linear = gpy.kern.Linear(size, kernel.linear_variance[output], ARD=True)
    parts = [matern, linear]
    if sensitivities is not None:
        points = np.hstack([points, sensitivities])
        own = list(range(size, points.shape[1]))
        parts.append(gpy.kern.Linear(len(own), 1.0, active_dims=own, name="parameters"))
    with np.errstate(over="ignore"):  # In the branch of GPy's softplus that is not taken.
        return gpy.models.GPRegression(
            points, targets[:, None], gpy.kern.Add(parts), noise_var=noise**2
        )


def _in_units(kernel: Kernel, unit: Array) -> Kernel:
    """In units of the noise, GPy's fixed jitter of 1e-8 is negligible whatever the plant's are."""
    linear = kernel.linear_variance / unit[:, None] ** 2
    return replace(kernel, variance=kernel.variance / unit**2, linear_variance=linear)


def fit_beside_features(
    prior: Kernel, output: int, floor: float, points: Array, sensitivities: Array, targets: Array
) -> tuple[float, Array, Array]:
    """One output's variance, length scales and linear variances, given what parameters explain."""
    d, scaled = prior.length_scales.shape[1], _in_units(prior, np.full(len(prior.variance), floor))
    model = gpy_model(scaled, output, 1.0, points, targets / floor, sensitivities / floor)
    found = _fit(model, d, _FEW_EVALUATIONS)
    return found[0] * floor**2, found[1 : 1 + d], found[1 + d : 1 + 2 * d] * floor**2


def fit_hyperparameters(
    prior: Kernel, floor: Array, points: Array, targets: Array
) -> tuple[Kernel, Array]:
    """The kernel and the noise deviations, which are at least `floor`."""
    d, scaled = prior.length_scales.shape[1], _in_units(prior, floor)
    found = np.array(
        [
            _fit(gpy_model(scaled, j, 1.0, points, targets[:, j] / floor[j]), d)
            for j in range(len(floor))
        ]
    )
    kernel = Kernel(
        found[:, 0] * floor**2,
        found[:, 1 : 1 + d],
        found[:, 1 + d : -1] * floor[:, None] ** 2,
        prior.subsets,
    )
    return kernel, np.sqrt(found[:, -1]) * floor


def _fit(model: Any, d: int, evaluations: int = _EVALUATIONS) -> Array:
    centre = np.array(model.param_array)
    variance, scale = (_LEAST_VARIANCE, _MOST_FACTOR), (0.1, _LONGEST_SCALE)
    fixed = [(1.0, 1.0)] * (len(centre) - 2 * d - 2)
    bounds = np.log([variance, *[scale] * d, *[variance] * d, *fixed, (1.0, 1e8)])
    precision = np.full(len(centre), _LOG_DEVIATION**-2)

    def loss(logs: Array) -> tuple[float, Array]:
        values = centre * np.exp(logs)
        model[:] = values
        penalty = precision @ logs**2 / 2
        return penalty - float(model.log_likelihood()), precision * logs - model.gradient * values

    options = {"maxfun": evaluations, "ftol": 1e-4}
    result = minimize(
        loss, np.zeros(len(centre)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(centre * np.exp(result.x))
