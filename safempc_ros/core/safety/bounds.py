"""How far the true dynamics can be from the model, over an ellipsoid of points.

For each output, all three tubes bound the error of the affine prediction by

    beta sigma + linear sqrt(max d' M1 d) + quadratic max d' M2 d,

where d ranges over the ellipsoid of features around its centre.

    tube              M1                     M2                 linear        quadratic
    tuning_free       gradient covariance    diag(1 / l^2)      beta          2.5 s (|mu| + beta)
    linearised        I                      I                  beta L_sigma  L_grad_mu / 2
    locally_constant  I                      I                  L_g           0

The parameters add their own error: they lie in a zonotope, which the sensitivities map to states,
and `Products` bounds what that leaves out. So does each joint's unknown force, within its `Band`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..model.dynamics import Dynamics
from ..model.force import Band
from ..model.information import information_capacity, lemma_beta
from ..model.learned import Model
from ..model.period import Period
from ..model.products import Products, Weights
from .sets import half_widths, image
from .system import System

TUBES = ("tuning_free", "linearised", "locally_constant")
_CAPACITY_CANDIDATES = 1000
# Dry friction at rest is taken to be at most this multiple of that in motion.
_BREAKAWAY = 1.5


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """The coefficients above, per output. `axes` is the diagonal of M2.

    Attributes:
        constant: The disturbance per physical state.
        parameters: Where the equations are evaluated.
        generators: The true ones are `parameters + generators v`, with every |v_i| <= 1.
            Those of the unknown forces are for any point, and `band` has less at each.
    """

    beta: Array
    constant: Array
    linear: Array
    quadratic: Array
    axes: Array
    uses_gradient_covariance: bool
    uses_mean_jacobian: bool
    parameters: Array
    generators: Array
    band: Band


@lru_cache(maxsize=4)
def confidence_scale(system: System, model: Model) -> Array:
    """Beta per output: the setting, or the paper's Lemma if a norm bound is given."""
    planner, posterior, reach = system.planner, model.posterior, system.learning.reach
    if planner.norm_bound is None:
        return np.full(len(posterior.noise), planner.beta)
    candidates = reach * np.random.default_rng(0).uniform(-1, 1, (_CAPACITY_CANDIDATES, len(reach)))
    capacity = information_capacity(
        posterior.kernel,
        posterior.noise,
        np.vstack([candidates, posterior.points]),
        len(posterior.points),
    )
    return lemma_beta(planner.norm_bound, posterior.noise, capacity, planner.delta)


def widest_beta(system: System, model: Model) -> float:
    """The largest beta with the model's widening. Its parameters and forces are bounded by it."""
    return float((confidence_scale(system, model) * model.scale).max())


def _learned_generators(covariance: Array, room: Array, beta: float) -> Array:
    """Beta deviations along each column of a Cholesky factor, but no more than the `room` left.

    The least determined parameter comes first, so that without data this is the declared box.
    Column p is the one that begins at parameter p.
    """
    left, generators = covariance.copy(), np.zeros_like(covariance)
    for _ in room:
        p = int(np.argmax(left.diagonal() / room**2))
        if left[p, p] <= 0:
            break
        width = min(beta * np.sqrt(left[p, p]), room[p] + np.abs(generators[p]).sum())
        generators[:, p] = left[:, p] / left[p, p] * width
        left -= np.outer(left[:, p], left[:, p]) / left[p, p]
        left[p], left[:, p] = 0.0, 0.0
    return generators


def parameter_set(system: System, model: Model, beta: float) -> tuple[Array, Array, Band]:
    """The centre, the generators and the band. What `varies` keeps its whole range."""
    family, physics = system.family, model.physics
    if physics is None:
        # The process has taken in some constant value of each, and any other may follow.
        radius = 2 * family.radius * family.varies
        radius[family.forces] = family.radius[family.forces]
        return family.values, np.diag(radius), Band.within(family, radius[family.unknown])
    learned = np.flatnonzero(~family.varies & (family.radius > 0))
    centre, radius = family.middle.copy(), family.radius * family.varies
    centre[learned] = physics.mean[learned]
    # Friction that nobody declared is bounded by what the data shows.
    found = _BREAKAWAY * physics.mean + beta * np.sqrt(np.abs(physics.covariance.diagonal()))
    radius[family.forces] = np.where(radius > 0, radius, found)[family.forces]
    room = np.maximum(family.upper - centre, centre - family.lower)[learned]
    generators, both = np.diag(radius), np.ix_(learned, learned)
    generators[both] = _learned_generators(physics.covariance[both], room, beta)
    if model.force is None:
        return centre, generators, Band.within(family, radius[family.unknown])
    band = Band.around(family, model.force, generators, beta)
    generators[family.unknown, family.unknown] = np.diag(band.reach)
    return centre, generators, band


def products_of(system: System, model: Model, dynamics: Dynamics) -> Products:
    """For the model's parameters at the stated confidence. Caution widens only the first order."""
    centre, generators, _ = parameter_set(system, model, widest_beta(system, model))
    narrows = model.force is not None
    return _products(system, dynamics, centre.tobytes(), generators.tobytes(), narrows)


@lru_cache(maxsize=16)
def _products(
    system: System, dynamics: Dynamics, centre: bytes, generators: bytes, narrows: bool
) -> Products:
    """Sampling takes milliseconds, and most new models keep the parameters of the last."""
    middle, period = np.frombuffer(centre), Period(dynamics, system.timing.jitter)
    spread = np.frombuffer(generators).reshape(len(middle), -1)
    c, lift = dynamics.continuous, np.vstack([np.eye(dynamics.states), system.tube_gain])
    weights = Weights(system.metric[:c, :c], half_widths(image(lift, system.observer.error)))
    domain = system.remainder.domain
    family, prior = system.family, system.prior
    return Products.sample(family, prior, period, domain, weights, middle, spread, narrows)


def error_bound(system: System, model: Model, caution: float = 1.0) -> ErrorBound:
    """The bound of the system's tube. `caution` multiplies beta."""
    planner, posterior, kernel = system.planner, model.posterior, model.posterior.kernel
    nominal = caution * confidence_scale(system, model)
    beta, constant = nominal * model.scale, nominal.max() * model.disturbance
    parameters = parameter_set(system, model, float(beta.max()))
    deviation = np.sqrt(kernel.variance)
    if planner.tube == "tuning_free":
        # A unit-norm function's second derivative is at most sqrt(k''''(0)) = 5 s per length^2.
        quadratic = 2.5 * deviation * (posterior.mean_norm + beta)
        return ErrorBound(
            beta, constant, beta, quadratic, kernel.length_scales**-2.0, True, True, *parameters
        )

    def setting(given: Array | None, derived: Array) -> Array:
        return derived if given is None else given

    shortest, axes = kernel.length_scales.min(axis=1), np.ones_like(kernel.length_scales)
    of_deviation = setting(
        planner.lipschitz_deviation, np.sqrt(kernel.slope_variance().max(axis=1))
    )
    if planner.tube == "linearised":
        of_gradient = setting(
            planner.lipschitz_mean_gradient, 5 * deviation * posterior.mean_norm / shortest**2
        )
        return ErrorBound(
            beta, constant, beta * of_deviation, of_gradient / 2, axes, False, True, *parameters
        )
    of_ramp = np.linalg.norm(posterior.ramps, axis=1)
    of_mean = of_ramp + posterior.mean_norm * (5 / 3) ** 0.5 * deviation / shortest
    of_error = setting(planner.lipschitz_error, of_mean + beta * of_deviation)
    return ErrorBound(
        beta, constant, of_error, np.zeros_like(beta), axes, False, False, *parameters
    )
