"""An objective's value, gradient and positive semidefinite Hessian in the solver's variables."""

from typing import Protocol

import casadi as ca
import numpy as np

from ..arrays import Array
from ..model.expression import Buffered
from ..safety.system import System
from ..safety.tube import Tube
from .linearisation import Linearisation, Trajectory
from .objectives import Objective, Quadratic, Step, step_function
from .problem import Layout, Request


class CostModel(Protocol):
    """A local quadratic model of the objective."""

    needs_variance: bool

    def __call__(
        self, at: Linearisation, tube: Tube, request: Request
    ) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian."""


def cost_model(system: System, layout: Layout, objective: Objective) -> CostModel:
    """The cheapest model that fits the objective."""
    if isinstance(objective, Quadratic):
        return GaussNewton(system, layout, objective)
    return _Stagewise(system, layout, objective)


def stage_weights(layout: Layout, discount: float) -> Array:
    """How many discounted steps the end of each stage stands for."""
    steps = np.array(layout.durations)
    return np.asarray((steps + np.append(steps[1:], 1)) / 2 * discount ** (steps.cumsum() - 1.0))


def spreading(tube: Tube) -> Array:
    """What a unit of each of the posterior's variances adds to the state's covariance."""
    effect = (tube.effect * tube.model.scale).T
    return np.asarray(effect[:, :, None] * effect[:, None, :])


def covariances(trajectory: Trajectory, tube: Tube) -> Array:
    """First-order moment propagation: S+ = A S A' + diag(sigma^2), with A the closed loop."""
    added = spreading(tube)
    result = np.tensordot(trajectory.variance[:, : len(added)], added, 1)
    for t, closed in enumerate(trajectory.closed_loop[1:], start=1):
        result[t] += closed @ result[t - 1] @ closed.T
    return result


class GaussNewton:
    """A quadratic objective, with its Hessian by stage. `fast/descent.c` is tested against this."""

    needs_variance = False

    def __init__(self, system: System, layout: Layout, objective: Quadratic) -> None:
        size, steps = system.prior.states, np.array(layout.durations)
        begins = objective.discount ** (steps.cumsum() - steps + 0.0)
        self.on_states = 2 * np.outer(stage_weights(layout, objective.discount), objective.weights)
        self.on_inputs = 2 * (begins * steps)[:, None, None] * np.diag(objective.input_weights)
        # A change between long stages is spread over the steps between their middles.
        self.on_changes = 4 * np.outer(
            begins / (steps + np.append(1, steps[:-1])), objective.change_weights
        )
        terminal = np.zeros((size, size)) if objective.terminal is None else objective.terminal
        self.on_last = 2 * objective.discount ** (steps.sum() - 1.0) * terminal

    def __call__(
        self, at: Linearisation, tube: Tube, request: Request
    ) -> tuple[float, Array, Array]:
        path, slope, start = at.performance.path, at.performance.path_slope, request.start
        (stages, n), size, m = self.on_states.shape, len(start.state), self.on_changes.shape[1]
        offset = path - request.targets[:stages]
        before = start.state[-m:] if tube.dynamics.queued else start.previous_input
        changes = np.diff(path[:, size:], axis=0, prepend=before[None])
        terms = [
            (self.on_states[:, :, None] * np.eye(n), offset[:, :n], slope[:, :n]),
            (self.on_inputs, offset[:, size:], slope[:, size:]),
            (
                self.on_changes[:, :, None] * np.eye(m),
                changes,
                np.diff(slope[:, size:], axis=0, prepend=0),
            ),
            (self.on_last[None], path[-1:, :size] - request.targets[-1, :size], slope[-1:, :size]),
        ]
        cost, gradient, hessian = 0.0, np.zeros(slope.shape[2]), np.zeros((slope.shape[2],) * 2)
        for weights, value, moves in terms:
            pull, flat = (weights @ value[:, :, None]).ravel(), moves.reshape(value.size, -1)
            cost, gradient = cost + float(pull @ value.ravel()) / 2, gradient + pull @ flat
            hessian = hessian + flat.T @ (weights @ moves).reshape(flat.shape)
        return cost, gradient, hessian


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
        self._evaluate = Buffered(one.map(layout.performance))
        self._discounts = stage_weights(layout, objective.discount)
        self._coupled = min(layout.safety, layout.durations.count(1))
        self._moving = np.r_[:n, system.prior.states : system.prior.size, :n]
        self.needs_variance = bool(ca.depends_on(cost, ca.vec(step.covariance)))

    def __call__(
        self, at: Linearisation, tube: Tube, request: Request
    ) -> tuple[float, Array, Array]:
        ahead, n, coupled = at.performance, at.system.prior.outputs, self._coupled
        steps, discounts = len(ahead.path), self._discounts
        values, slopes = ahead.path[:, self._moving], ahead.path_slope[:, self._moving]
        values[:coupled, -n:] = at.safety.path[:coupled, :n]
        slopes[:coupled, -n:] = at.safety.path_slope[:coupled, :n]
        spread = covariances(ahead, tube)[:, :n, :n]
        cost, gradients, hessians, by_covariance = self._evaluate(
            values[:, :n],
            spread,
            values[:, n:-n],
            values[:, -n:],
            request.targets[:steps, :n],
            request.targets[:steps, at.system.prior.states :],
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
            added = spreading(tube)
            for t in reversed(range(steps)):
                adjoint[:n, :n] += direct[t]
                by_variance[t, : len(added)] = np.tensordot(added, adjoint)
                adjoint = ahead.closed_loop[t].T @ adjoint @ ahead.closed_loop[t]
            gradient += np.tensordot(by_variance, ahead.variance_slope)
        return float(discounts @ cost), gradient, factor.T @ factor
