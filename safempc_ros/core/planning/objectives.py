"""What a plan should achieve. An objective never affects safety."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array
from ..design.defaults import regulator
from ..safety.system import System

OBJECTIVES = ("quadratic", "saturating", "exploration", "filter")
_ROOT_FLOOR = 1e-6
_ROOT_ITERATIONS = 14


class Step(NamedTuple):
    """The CasADi symbols of one step of the performance trajectory.

    Attributes:
        mean: The predicted physical state after the step.
        covariance: Its covariance.
        input: The step's input.
        centre: The safety tube's centre after the step; `mean` beyond the safety horizon.
        goal: The goal state.
        desired: The desired input in filter mode, else the input that holds the goal.
    """

    mean: ca.SX
    covariance: ca.SX
    input: ca.SX
    centre: ca.SX
    goal: ca.SX
    desired: ca.SX


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum over steps t of discount^t cost(step), where `cost` returns a CasADi scalar."""

    cost: Callable[[Step], ca.SX]
    discount: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadratic(Objective):
    """Weighted squares of mean - goal, of input - desired, and of the input's change.

    With a `terminal` matrix P, (s - target)' P (s - target) is added to the last step's cost.
    """

    weights: Array
    input_weights: Array
    change_weights: Array
    terminal: Array | None


def _square(weights: Array, offset: ca.SX) -> ca.SX:
    return ca.dot(ca.DM(weights), offset**2)


def quadratic(
    weights: Array,
    input_weights: Array,
    change_weights: Array,
    discount: float,
    terminal: Array | None = None,
) -> Quadratic:
    """The discounted quadratic cost of the mean."""

    def cost(step: Step) -> ca.SX:
        effort = _square(input_weights, step.input - step.desired)
        return _square(weights, step.mean - step.goal) + effort

    return Quadratic(
        cost,
        discount,
        weights=weights,
        input_weights=input_weights,
        change_weights=change_weights,
        terminal=terminal,
    )


def saturating(weights: Array, input_weights: Array, discount: float) -> Objective:
    """The expectation of 1 - exp(-(x - goal)' W (x - goal) / 2) for a Gaussian x."""
    used = np.flatnonzero(weights).tolist()
    root = ca.diag(np.sqrt(weights[used]))

    def cost(step: Step) -> ca.SX:
        offset = root @ (step.mean - step.goal)[used]
        spread = ca.DM.eye(len(used)) + root @ step.covariance[used, used] @ root
        factor = ca.chol((spread + spread.T) / 2)
        exponent = ca.sumsqr(ca.solve(factor.T, offset)) / 2 + ca.sum1(ca.log(ca.diag(factor)))
        return 1 - ca.exp(-exponent) + _square(input_weights, step.input - step.desired)

    return Objective(cost, discount)


def trace_of_root(covariance: ca.SX) -> ca.SX:
    """trace(S^(1/2)) by the Denman-Beavers iteration, with a floor to be smooth at S = 0."""
    eye = ca.SX.eye(covariance.size1())
    size = ca.trace(covariance) + 1e-14
    root, inverse = covariance / size + _ROOT_FLOOR * eye, eye
    for _ in range(_ROOT_ITERATIONS):
        root, inverse = (root + ca.inv(inverse)) / 2, (inverse + ca.inv(root)) / 2
    return ca.sqrt(size) * ca.trace(root)


def exploration(coupling: Array) -> Objective:
    """Seek predictive uncertainty, with the performance trajectory held near the safety tube."""
    return Objective(
        lambda step: _square(coupling, step.mean - step.centre) - trace_of_root(step.covariance)
    )


def cost_to_go(system: System) -> Array:
    """The quadratic cost after the horizon, by LQR on the typical plant.

    Without it, a plan for an unstable plant buys progress by letting the plant fall at the end.
    """
    task, size, family = system.task, system.prior.states, system.family
    jacobian = (
        np.sqrt(task.discount) * family.dynamics.linearise(system.origin, family.middle).jacobian
    )
    least = 1e-3 * (task.weights.max() or 1.0)
    effort = np.where(
        task.change_weights > 0,
        task.input_weights,
        np.maximum(task.input_weights, least / system.backup.input_range**2),
    )
    weights = task.weights + 1e-6 * least
    value = regulator(jacobian, weights, effort, task.change_weights + 1e-6 * effort)[1]
    # The last input is taken to be the one that suits best.
    value = value[:size, :size] - value[:size, size:] @ np.linalg.solve(
        value[size:, size:], value[size:, :size]
    )
    return np.asarray(value - np.diag(np.pad(weights, (0, size - len(weights)))))


def nearest_input(system: System) -> Quadratic:
    """The safety filter's objective: the distance of the first input from the desired one."""
    scale = system.backup.input_range**-2.0
    return quadratic(np.zeros(system.prior.outputs), scale, 0 * scale, 0.0)


def task_objective(system: System) -> Objective:
    """The objective that the system's task names."""
    task = system.task
    if task.objective == "filter":
        return nearest_input(system)
    if task.objective == "exploration":
        return exploration(task.weights)
    if task.objective == "saturating":
        return saturating(task.weights, task.input_weights, task.discount)
    return quadratic(
        task.weights, task.input_weights, task.change_weights, task.discount, cost_to_go(system)
    )


def step_function(objective: Objective, outputs: int, inputs: int) -> ca.Function:
    """The cost of one step, as a function of the fields of `Step`."""
    sizes = [(outputs, 1), (outputs, outputs), (inputs, 1), (outputs, 1), (outputs, 1), (inputs, 1)]
    step = Step(*(ca.SX.sym(name, *size) for name, size in zip(Step._fields, sizes, strict=True)))
    return ca.Function("step_cost", list(step), [ca.densify(ca.SX(objective.cost(step)))])
