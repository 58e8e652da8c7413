"""An objective's value, gradient and positive semidefinite Hessian in the solver's variables."""

from typing import Protocol

import casadi as ca
import numpy as np

from ..arrays import Array
from ..model.expression import Buffered
from ..model.learned import Model
from ..safety.system import System
from .linearisation import Linearisation, Trajectory
from .objectives import Objective, Quadratic, Step, step_function
from .problem import Layout, Request


class CostModel(Protocol):
    """A local quadratic model of the objective."""

    needs_variance: bool

    def __call__(
        self, at: Linearisation, model: Model, request: Request
    ) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian."""


def cost_model(system: System, layout: Layout, objective: Objective) -> CostModel:
    """The cheapest model that fits the objective."""
    if isinstance(objective, Quadratic):
        return GaussNewton(system, layout, objective)
    return _Stagewise(system, layout, objective)


def covariances(trajectory: Trajectory, scale: Array) -> Array:
    """First-order moment propagation: S+ = A S A' + diag(sigma^2), with A the closed loop."""
    result = np.zeros_like(trajectory.closed_loop)
    outputs = np.arange(len(scale))
    result[:, outputs, outputs] = scale**2 * trajectory.variance
    for t, closed in enumerate(trajectory.closed_loop[1:], start=1):
        result[t] += closed @ result[t - 1] @ closed.T
    return result


class GaussNewton:
    """A quadratic objective. `weights` is the Hessian in each step's state and input."""

    needs_variance = False

    def __init__(self, system: System, layout: Layout, objective: Quadratic) -> None:
        prior, n = system.prior, system.prior.outputs
        self._outputs, self._states = n, prior.states
        weights = np.diag(np.insert(objective.weights, n, np.zeros(prior.states - n)))
        discounts = objective.discount ** np.arange(layout.performance)
        self.weights = 2 * discounts[:, None, None] * weights
        if objective.terminal is not None:
            self.weights[-1, :n, :n] += 2 * discounts[-1] * objective.terminal
        self._target = np.zeros(prior.size)

    def __call__(
        self, at: Linearisation, model: Model, request: Request
    ) -> tuple[float, Array, Array]:
        self._target[: self._outputs], self._target[self._states :] = request.goal, request.desired
        offset, slope = at.performance.path - self._target, at.performance.path_slope
        pull, flat = (self.weights @ offset[:, :, None]).ravel(), slope.reshape(offset.size, -1)
        hessian = flat.T @ (self.weights @ slope).reshape(flat.shape)
        return float(pull @ offset.ravel()) / 2, pull @ flat, hessian


class _Stagewise:
    def __init__(self, system: System, layout: Layout, objective: Objective) -> None:
        n, m = system.prior.outputs, system.prior.inputs
        function = step_function(objective, n, m)
        step = Step(*function.sx_in())
        cost = function(*step)
        hessian, gradient = ca.hessian(cost, ca.vertcat(step.mean, step.input, step.centre))
        self._curved = sorted(set(hessian.sparsity().row())) or [0]
        results = [
            cost,
            gradient,
            hessian[self._curved, self._curved],
            ca.gradient(cost, step.covariance),
        ]
        one = ca.Function("one", list(step), [ca.densify(each) for each in results], {"cse": True})
        self._evaluate = Buffered(one.map("all", "serial", layout.performance, [4, 5], []))
        self._discounts = objective.discount ** np.arange(layout.performance)
        self._coupled = min(layout.safety, layout.performance)
        self._moving = np.r_[:n, system.prior.states : system.prior.size, :n]
        self.needs_variance = bool(ca.depends_on(cost, ca.vec(step.covariance)))

    def __call__(
        self, at: Linearisation, model: Model, request: Request
    ) -> tuple[float, Array, Array]:
        ahead, n, coupled = at.performance, len(request.goal), self._coupled
        steps, discounts = len(ahead.path), self._discounts
        values, slopes = ahead.path[:, self._moving], ahead.path_slope[:, self._moving]
        values[:coupled, -n:] = at.safety.path[:coupled, :n]
        slopes[:coupled, -n:] = at.safety.path_slope[:coupled, :n]
        spread = covariances(ahead, model.scale)[:, :n, :n]
        cost, gradients, hessians, by_covariance = self._evaluate(
            values[:, :n], spread, values[:, n:-n], values[:, -n:], request.goal, request.desired
        )
        size = len(self._moving)
        flat = slopes.reshape(steps * size, -1)
        gradient = (discounts[:, None] * gradients.reshape(steps, size)).ravel() @ flat
        # Negative curvature is mirrored: dropping it would invite steps far past a plateau.
        curvatures, axes = np.linalg.eigh(
            np.nan_to_num(hessians).reshape(steps, -1, len(self._curved))
        )
        roots = np.sqrt(discounts[:, None] * np.abs(curvatures))[:, :, None]
        factor = (roots * axes.transpose(0, 2, 1) @ slopes[:, self._curved]).reshape(
            -1, len(gradient)
        )
        if self.needs_variance:
            direct = discounts[:, None, None] * by_covariance.reshape(steps, n, n)
            adjoint, by_variance = np.zeros_like(ahead.closed_loop[0]), np.zeros((steps, n))
            for t in reversed(range(steps)):
                adjoint[:n, :n] += direct[t]
                by_variance[t] = adjoint.diagonal()[:n]
                adjoint = ahead.closed_loop[t].T @ adjoint @ ahead.closed_loop[t]
            gradient += np.tensordot(by_variance * model.scale**2, ahead.variance_slope)
        return float(discounts @ cost), gradient, factor.T @ factor
