"""Sequential quadratic programming with elastic constraints, for small dense problems."""

from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np

from .arrays import Array

_PENALTY = 1e3
_DAMPING = 1e-6
_SMALL_STEP = 2e-3
_SMALL_GAIN = 1e-3


class Point(NamedTuple):
    """A problem's local model. `answer` is whatever the caller wants back from the best point."""

    cost: float
    gradient: Array
    hessian: Array
    rows: Array
    row_slope: Array
    answer: Array


class Result(NamedTuple):
    """The best feasible iterate, or the last accepted one if none was feasible."""

    variables: Array
    answer: Array
    cost: float
    feasible: bool


class Descent:
    """Minimises a cost subject to rows <= 0.

    Args:
        ranges: The natural size of each variable, which also bounds a step.
        margins: How far inside each row to aim. Rows with no margin are wishes: they steer the
            steps and do not decide feasibility.
        iterations: The most points to evaluate.
    """

    def __init__(self, ranges: Array, margins: Array, iterations: int) -> None:
        size, count = len(ranges), len(margins)
        self._ranges, self._margins, self._iterations = ranges, margins, iterations
        self._allowed = np.where(margins > 0, 0.0, np.inf)
        self._squares = np.outer(ranges, ranges)
        # One more variable, a slack shared by all rows, keeps every subproblem feasible.
        self._hessian, self._gradient = np.eye(size + 1), np.full(size + 1, _PENALTY)
        self._diagonal = self._hessian.reshape(-1)[: -1 : size + 2]
        self._matrix = np.full((count, size + 1), -1.0)
        self._upper, self._lower = np.full((2, size + 1 + count), [[1e30], [-1e30]])
        self._lower[size] = 0.0

    def minimise(self, evaluate: Callable[[Array], Point], variables: Array) -> Result:
        """Descend from a first guess."""
        best: Result | None = None
        accepted, step = variables, np.zeros_like(variables)
        old_cost, old_violation, price, radius = np.inf, np.inf, 0.0, 1.0
        for iteration in range(self._iterations):
            point = evaluate(variables)
            violation = max(float((point.rows + self._margins).max()), 0.0)
            feasible = bool((point.rows <= self._allowed).all())
            if best is None or (feasible and not (best.feasible and best.cost <= point.cost)):
                best = Result(variables, point.answer, point.cost, feasible)
            better = point.cost + price * violation < old_cost + price * old_violation
            if iteration and not (better or (violation < old_violation and not best.feasible)):
                radius = float(np.abs(step / self._ranges).max()) / 2
                if radius < _SMALL_STEP:
                    break
                step = step / 2
                variables = accepted + step
                continue
            accepted, old_cost, old_violation = variables, point.cost, violation
            if not best.feasible:
                best = Result(variables, point.answer, point.cost, False)
            solved = self._step(point, radius)
            if solved is None:
                break
            step, slack, price = solved
            if feasible:
                gain = -(point.gradient + point.hessian @ step / 2) @ step
                if gain < _SMALL_GAIN * abs(point.cost) + 1e-12:
                    break
            elif slack > 0.5 * violation:
                break
            variables = variables + step
        assert best is not None
        return best

    def _step(self, point: Point, radius: float) -> tuple[Array, float, float] | None:
        """The step, the violation it leaves, and what a unit of violation is worth."""
        size, ranges = len(self._ranges), self._ranges
        hessian, gradient = point.hessian * self._squares, point.gradient * ranges
        scale = float(hessian.max() + np.abs(gradient).max()) + 1e-12
        if not np.isfinite(scale + point.rows.sum()):
            return None
        np.divide(hessian, scale, out=self._hessian[:size, :size])
        np.divide(gradient, scale, out=self._gradient[:size])
        self._diagonal += _DAMPING
        np.multiply(point.row_slope, ranges, out=self._matrix[:, :size])
        np.subtract(-self._margins, point.rows, out=self._upper[size + 1 :])
        self._upper[:size], self._lower[:size] = radius, -radius
        solution, _, status, info = daqp.solve(
            self._hessian, self._gradient, self._matrix, self._upper, self._lower, primal_tol=1e-9
        )
        if status < 1:
            return None
        price = 2 * scale * float(info["lam"][size + 1 :].sum())
        return solution[:size] * ranges, float(solution[size]), price
