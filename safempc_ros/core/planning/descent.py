"""Sequential quadratic programming with elastic constraints, for small dense problems."""

import math
from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np

from ..arrays import Array
from .problem import NEAR, Result, is_constrained

PENALTY = 1e3
_DAMPING = 1e-6
_COSTLESS_DAMPING = 0.05
SMALL_STEP = 2e-3
SMALL_GAIN = 1e-3
CUTS = 4
CUT_ABOVE = NEAR


class Point(NamedTuple):
    """A problem's local model. `answer` is whatever the caller wants back from the best point."""

    cost: float
    gradient: Array
    hessian: Array
    rows: Array
    row_slope: Array
    answer: Array


class Descent:
    """Minimises a cost subject to rows <= 0.

    Args:
        ranges: The natural size of each variable, which also bounds a step.
        margins: How far inside each row to aim. Rows with no margin are wishes: they steer the
            steps and do not decide feasibility.
        costless: The variables that only the rows depend on. They are damped, or they would jump
            between corners of the linearised rows.
        iterations: The most points to evaluate.
    """

    def __init__(self, ranges: Array, margins: Array, costless: Array, iterations: int) -> None:
        size, count = len(ranges), len(margins) + CUTS
        self.ranges, self.margins, self.iterations = ranges, margins, iterations
        self._allowed = np.where(margins > 0, 0.0, np.inf)
        self._squares = np.outer(ranges, ranges)
        # One more variable, a slack shared by all rows, keeps every subproblem feasible.
        self._hessian, self._gradient = np.eye(size + 1), np.full(size + 1, PENALTY)
        self._diagonal = self._hessian.reshape(-1)[: -1 : size + 2]
        self._matrix = np.full((count, size + 1), -1.0)
        self._upper, self._lower = np.full((2, size + 1 + count), [[1e30], [-1e30]])
        self._lower[size] = 0.0
        self.damping = np.where(costless, _COSTLESS_DAMPING, _DAMPING)
        self._cut_slopes, self._cut_limits = self._matrix[-CUTS:, :size], np.zeros(CUTS)

    def minimise(
        self, evaluate: Callable[[Array], Point | None], variables: Array, to_beat: float = np.inf
    ) -> Result:
        """Descend from a first guess.

        It ends early if nothing is promised below `to_beat`, or `evaluate` gives None.
        """
        best, best_rows = Result(variables, variables, np.inf, False), self.margins
        step, radius, cuts = np.zeros_like(variables), 1.0, 0
        old_cost, old_violation, converged = np.inf, np.inf, False
        self._cut_slopes[:], self._cut_limits[:] = 0.0, 1e30
        for left in reversed(range(self.iterations)):
            if (point := evaluate(variables)) is None:
                break
            aimed = point.rows + self.margins
            worst = int(aimed.argmax())
            violation, feasible = (
                max(float(aimed[worst]), 0.0),
                bool((point.rows <= self._allowed).all()),
            )
            if not best.feasible or (feasible and point.cost < best.cost):
                best, best_rows = (
                    Result(variables, point.answer, point.cost, feasible),
                    point.rows.copy(),
                )
            if left == 0:
                break
            if left == 1 and best.feasible and not feasible:
                # Out of time. The rows are nearly convex, so the secant's root is nearly feasible.
                crossing = point.rows > self._allowed
                shares = best_rows[crossing] / (best_rows[crossing] - aimed[crossing])
                variables = best.variables + shares.min(initial=1.0) * (variables - best.variables)
                continue
            if not (point.cost < old_cost or violation < old_violation):
                step = step / 2
                variables, radius = variables - step, float(np.abs(step / self.ranges).max())
                if radius < SMALL_STEP:
                    break
                continue
            old_cost, old_violation = point.cost, violation
            solved = self._step(point, aimed, variables / self.ranges, radius)
            if solved is None:
                break
            step, slack = solved
            expected = point.cost + (point.gradient + point.hessian @ step / 2) @ step
            target = min(best.cost if best.feasible else np.inf, to_beat)
            if expected > target - SMALL_GAIN * abs(point.cost) - 1e-12 and (
                feasible or to_beat <= target
            ):
                converged = feasible
                best = best if best.feasible else best._replace(variables=variables + step)
                break
            if slack > 0.5 * violation and not best.feasible:
                break
            if violation > CUT_ABOVE:
                # Uncertainty grows on both sides of the data, and one tangent sees only one side.
                slope = self._cut_slopes[cuts % CUTS] = point.row_slope[worst] * self.ranges
                self._cut_limits[cuts % CUTS] = (
                    slope @ (variables / self.ranges) - violation + CUT_ABOVE
                )
                cuts += 1
            variables = variables + step
        return best._replace(constrained=not converged or is_constrained(best_rows, self.margins))

    def _step(
        self, point: Point, aimed: Array, scaled: Array, radius: float
    ) -> tuple[Array, float] | None:
        """The step, and the violation that it is expected to leave."""
        size, ranges = len(self.ranges), self.ranges
        hessian, gradient = point.hessian * self._squares, point.gradient * ranges
        scale = float(hessian.max() + np.abs(gradient).max()) + 1e-12
        if not math.isfinite(scale + aimed.sum()):
            return None
        np.divide(hessian, scale, out=self._hessian[:size, :size])
        np.divide(gradient, scale, out=self._gradient[:size])
        self._diagonal += self.damping
        np.multiply(point.row_slope, ranges, out=self._matrix[:-CUTS, :size])
        np.negative(aimed, out=self._upper[size + 1 : -CUTS])
        self._upper[-CUTS:] = self._cut_limits - self._cut_slopes @ scaled
        self._upper[:size], self._lower[:size] = radius, -radius
        solution, _, status, _ = daqp.solve(
            self._hessian, self._gradient, self._matrix, self._upper, self._lower, primal_tol=1e-9
        )
        return (solution[:size] * ranges, float(solution[size])) if status > 0 else None
