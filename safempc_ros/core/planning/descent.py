"""Sequential quadratic programming with elastic constraints, for small dense problems."""

import math
from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np

from ..arrays import Array
from .problem import NEAR, Result, is_near

# Per unit of the rows' common excess, and per squared unit of that of the soft rows.
PENALTY, SOFT_PENALTY = 1e3, 1e3
DAMPING, COSTLESS_DAMPING = 1e-7, 0.02
# In shares of the variables' ranges: a step that is not worth taking, and one that may be trusted.
SMALL_STEP, TRUSTED_STEP = 2e-3, 0.3
SMALL_GAIN = 1e-3
# By how much a row may miss what its linearisation promised, for the descent to be over.
AS_PROMISED = 2e-3
CUTS, CUT_ABOVE = 4, NEAR
# The weight of the pull that keeps the way back comfortable while nothing else moves it.
PULL = 0.02


class Point(NamedTuple):
    """A problem's local model. `answer` is whatever the caller wants back from the best point.

    `pull` is the gradient and Hessian of a wish that moves the costless variables, and is no cost.
    """

    cost: float
    gradient: Array
    hessian: Array
    rows: Array
    row_slope: Array
    answer: Array
    pull: tuple[Array, Array] | None = None


class Descent:
    """Minimises a cost subject to rows <= 0. `fast/descent.c` is tested against this.

    Args:
        ranges: The natural size of each variable, which also bounds a step.
        margins: How far inside each row to aim. Rows with no margin are wishes: they steer the
            steps and do not decide feasibility.
        costless: The variables that only the rows depend on. They are damped, or they would jump
            between corners of the linearised rows.
        iterations: The most points to evaluate.
        soft: How many of the last rows are wishes that may be impossible to meet.
        exact: Whether the cost is so nearly quadratic that one step is enough.
    """

    def __init__(
        self,
        ranges: Array,
        margins: Array,
        costless: Array,
        iterations: int,
        soft: int = 0,
        exact: bool = False,
    ) -> None:
        self.ranges, self.margins, self.iterations = ranges, margins, iterations
        self.soft, self.exact, self.radius = soft, exact, 3.0 if exact else 1.0
        self.damping = np.where(costless, COSTLESS_DAMPING, DAMPING)
        self._hard = margins > 0

    def minimise(
        self, evaluate: Callable[[Array], Point | None], variables: Array, to_beat: float = np.inf
    ) -> Result:
        """Descend from a first guess.

        It ends early if nothing is promised below `to_beat`, or `evaluate` gives None.
        """
        best, best_rows = Result(variables, variables, np.inf, False), self.margins
        step, radius, cuts = np.zeros_like(variables), self.radius, list[tuple[Array, float]]()
        old_cost, old_violation, best_violation, promised, converged = (
            np.inf,
            np.inf,
            np.inf,
            -1.0,
            False,
        )
        firm = len(self.margins) - self.soft
        for left in reversed(range(self.iterations)):
            if (point := evaluate(variables)) is None:
                break
            aimed = point.rows + self.margins
            worst = int(aimed[:firm].argmax())
            violation, unmet = max(float(aimed[worst]), 0.0), max(float(aimed.max()), 0.0)
            feasible = bool((point.rows[self._hard] <= 0).all()) and math.isfinite(point.cost)
            better = point.cost < best.cost or violation < best_violation - AS_PROMISED
            if not best.feasible or (feasible and better):
                best = Result(variables, point.answer, point.cost, feasible)
                best_rows, best_violation = point.rows.copy(), violation
            if (
                converged := self.exact
                and feasible
                and violation <= promised + AS_PROMISED
                and self._hard.any()
            ):
                break
            if left == 0:
                break
            if left == 1 and best.feasible and not feasible:
                # Out of time. The rows are nearly convex, so the secant's root is nearly feasible.
                crossing = self._hard & (point.rows > 0)
                shares = best_rows[crossing] / (best_rows[crossing] - aimed[crossing])
                variables = best.variables + shares.min(initial=1.0) * (variables - best.variables)
                continue
            if not (point.cost < old_cost or unmet < old_violation):
                step = step / 2
                variables, radius = variables - step, float(np.abs(step / self.ranges).max())
                if radius < SMALL_STEP:
                    break
                continue
            old_cost, old_violation = point.cost, unmet
            if (solved := self._step(point, aimed, variables, radius, cuts[-CUTS:])) is None:
                break
            step, promised = solved
            expected = point.cost + (point.gradient + point.hessian @ step / 2) @ step
            if not self._hard.any() and (
                left == 1 or np.abs(step / self.ranges).max() < TRUSTED_STEP
            ):
                return Result(variables + step, point.answer, expected, True, False)
            target = min(best.cost if best.feasible else np.inf, to_beat)
            settled = feasible and violation <= promised + AS_PROMISED
            if expected > target - SMALL_GAIN * abs(point.cost) - 1e-12 and (
                settled or to_beat <= target < np.inf
            ):
                converged, best = feasible, best._replace(variables=variables + step)
                break
            if promised > 0.5 * violation + self.margins.max() and not best.feasible:
                break
            if violation > CUT_ABOVE and not self.exact:
                # Uncertainty grows on both sides of the data, and one tangent sees only one side.
                slope = point.row_slope[worst].copy()
                cuts.append((slope, slope @ variables - violation + CUT_ABOVE))
            variables = variables + step
        return best._replace(near=not converged or is_near(best_rows, self.margins))

    def _step(
        self,
        point: Point,
        aimed: Array,
        variables: Array,
        radius: float,
        cuts: list[tuple[Array, float]],
    ) -> tuple[Array, float] | None:
        """The step, and the violation that it is expected to leave.

        Two more variables keep it feasible: one excess for all soft rows, and one for the others.
        """
        size, ranges = len(self.ranges), self.ranges
        hessian, gradient = point.hessian * np.outer(ranges, ranges), point.gradient * ranges
        scale = float(hessian.max() + np.abs(gradient).max()) + 1e-12
        if not math.isfinite(scale + aimed.sum()):
            return None
        hessian, gradient = hessian / scale + np.diag(self.damping), gradient / scale
        if point.pull is not None:
            gradient = gradient + PULL * point.pull[0] * ranges
            hessian = hessian + PULL * point.pull[1] * np.outer(ranges, ranges)
        whole = np.diag(np.append(0 * ranges, [SOFT_PENALTY, 1.0]))
        whole[:size, :size] = hessian
        slopes = np.vstack([point.row_slope, *(slope for slope, _ in cuts)]) * ranges
        soft = np.isin(np.arange(len(slopes)), np.arange(len(aimed) - self.soft, len(aimed)))
        room = np.append(-aimed, [limit - slope @ variables for slope, limit in cuts])
        solution, _, status, _ = daqp.solve(
            whole,
            np.append(gradient, [0.0, PENALTY]),
            np.column_stack([slopes, -1.0 * soft, -1.0 * ~soft]),
            np.concatenate([np.full(size, radius), [1e30, 1e30], room]),
            np.concatenate([np.full(size, -radius), [-1e30, 0.0], np.full(len(room), -1e30)]),
            primal_tol=1e-9,
        )
        return (solution[:size] * ranges, float(solution[-1])) if status > 0 else None
