"""Sequential quadratic programming with elastic constraints, for small dense problems."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .horizons import SETTLED
from .problem import NEAR, Result, is_near
from .subproblem import Point, Subproblem

# In shares of the variables' ranges: a step that is not worth taking, one that may be trusted
# without a look, and the longest of a quadratic objective.
SMALL_STEP, TRUSTED_STEP, LONGEST_STEP = 2e-3, 0.3, 3.0
# After a step of this length, a feasible point may still be far from the best.
ROUGH_STEP = 0.1
SMALL_GAIN = 1e-3
# A trajectory that misses a wish by this share of its room has run away.
ASTRAY = 0.5
# By how much a row may miss what its linearisation promised, for the descent to be over.
AS_PROMISED = 2e-3
# The tube swells with a change of input in either direction, so full steps can swing between two
# infeasible points. Each broken promise therefore damps the next step this many times more.
STIFFENING = 4.0
# A tangent from this far outside sees only one side of that swelling, and may point far beyond the
# other. The descent gives up if such a step makes the violation this many times larger. After a
# step from nearer in, damping finds the way back.
FAR_OUT, DIVERGING = 0.2, 2.0
_CUTS = 4

Evaluate = Callable[[Array], Point | None]


def _secant(sub: Subproblem, inside: Array, outside: Array) -> float:
    """How far from a feasible point towards another the rows hold, if they are convex.

    It leaves each broken row its reserve, or else half of the room that it had.
    """
    broken = (sub.margins > 0) & (outside > 0)
    levels = np.maximum(-sub.margins - sub.reserves, (inside - sub.margins) / 2)
    return max(float(((levels - inside)[broken] / (outside - inside)[broken]).min()), 0.0)


def minimise_quadratic(
    sub: Subproblem,
    evaluate: Evaluate,
    variables: Array,
    iterations: int,
    to_beat: float = np.inf,
    astray: float = np.inf,
) -> Result:
    """Full steps, until one does what it promised. `fast/descent.c` is tested against this.

    It ends early if nothing is promised below `to_beat`, or `evaluate` gives None. Without hard
    rows, it fails if the first guess misses a wish by `astray`.
    """
    best, hard = Result(variables, variables, np.inf, False), sub.margins > 0
    promised, price, change, old_cost, old_unmet = -1.0, 0.0, 0 * variables, np.inf, astray
    stiffness = costly = 0.0
    best_rows, old_violation = sub.margins, np.inf
    for left in reversed(range(iterations)):
        if (point := evaluate(variables)) is None:
            break
        violation = float(np.max((point.rows + sub.margins)[hard], initial=0.0))
        unmet = float(point.rows.max())
        tame = hard.any() or (point.cost < 2 * old_cost and unmet < max(old_unmet, ASTRAY))
        if not (math.isfinite(point.cost + violation) and tame):
            if not change.any():
                break
            change = change / 2
            variables = variables - change
            continue
        if feasible := bool((point.rows[hard] <= 0).all()):
            # A damped step stops short and a long one misses, so another horizon may do better.
            rough = stiffness > 0 or (costly > ROUGH_STEP and point.cost > SETTLED)
            near = rough or is_near(point.rows + sub.reserves, sub.margins)
            best = Result(variables, point.answer, point.cost + price, True, near)
            best_rows = point.rows.copy()
        else:
            best = best._replace(near=True)  # A limit is what keeps it from this point.
        if (hard.any() and feasible and violation <= promised + AS_PROMISED) or (
            hard.any() and not left
        ):
            break
        if hard.any() and 0 <= promised < violation - AS_PROMISED:
            stiffness = max(STIFFENING * stiffness, 1.0)
        if best.feasible and not feasible and (violation > FAR_OUT or left == 1):
            share = _secant(sub, best_rows, point.rows)
            variables, promised = best.variables + share * (variables - best.variables), -1.0
            continue
        if old_violation > FAR_OUT and violation > DIVERGING * old_violation:
            break
        old_violation = violation
        if (step := sub.solve(point, LONGEST_STEP, exact=True, stiffness=stiffness)) is None:
            break
        (change, promised, price), old_cost, old_unmet = step, point.cost + 1e-12, unmet
        expected = point.cost + (point.gradient + point.hessian @ change / 2) @ change + price
        lengths = np.abs(change / sub.ranges)
        if not hard.any() and (not left or lengths.max() < TRUSTED_STEP):
            change = change * min(TRUSTED_STEP / (lengths.max() + 1e-300), 1.0)
            return Result(variables + change, point.answer, expected, True, False)
        costly = lengths[point.hessian.diagonal() > 0].max(initial=0.0)
        if feasible and violation <= promised + AS_PROMISED and costly < SMALL_STEP / 10:
            return best._replace(variables=variables + change, cost=point.cost + price)
        if expected > (1 - SMALL_GAIN) * to_beat:
            return best._replace(feasible=False)
        if promised > 0.5 * violation + sub.margins.max() and not best.feasible:
            break
        variables = variables + change
    return best


def minimise(
    sub: Subproblem, evaluate: Evaluate, variables: Array, iterations: int, to_beat: float = np.inf
) -> Result:
    """The same for any objective, with a trust region and cuts."""
    best, best_rows, hard = (
        Result(variables, variables, np.inf, False),
        sub.margins,
        sub.margins > 0,
    )
    change, radius, cuts = 0 * variables, 1.0, list[tuple[Array, float]]()
    old_cost, old_violation, converged = np.inf, np.inf, False
    for left in reversed(range(iterations)):
        if (point := evaluate(variables)) is None:
            break
        aimed = (point.rows + sub.margins)[: len(hard) - sub.soft]
        worst, feasible = int(aimed.argmax()), bool((point.rows[hard] <= 0).all())
        violation = max(float(aimed[worst]), 0.0)
        if not best.feasible or (feasible and point.cost < best.cost):
            best, best_rows = (
                Result(variables, point.answer, point.cost, feasible),
                point.rows.copy(),
            )
        if left == 0:
            break
        if left == 1 and best.feasible and not feasible:
            # Out of time. The rows are nearly convex, so the secant's root is nearly feasible.
            crossing = hard & (point.rows > 0)
            shares = best_rows[crossing] / (best_rows - point.rows - sub.margins)[crossing]
            variables = best.variables + shares.min(initial=1.0) * (variables - best.variables)
            continue
        if not (point.cost < old_cost or violation < old_violation):
            change = change / 2
            variables, radius = variables - change, float(np.abs(change / sub.ranges).max())
            if radius < SMALL_STEP:
                break
            continue
        old_cost, old_violation = point.cost, violation
        rooms = [(slope, limit - slope @ variables) for slope, limit in cuts[-_CUTS:]]
        if (step := sub.solve(point, radius, rooms)) is None:
            break
        change = step.change
        expected = point.cost + (point.gradient + point.hessian @ change / 2) @ change
        target = min(best.cost if best.feasible else np.inf, to_beat)
        if expected > target - SMALL_GAIN * abs(point.cost) - 1e-12 and (
            feasible or to_beat <= target
        ):
            converged = feasible
            best = best if best.feasible else best._replace(variables=variables + change)
            break
        if step.excess > 0.5 * violation and not best.feasible:
            break
        if violation > NEAR:
            # Uncertainty grows on both sides of the data, and one tangent sees only one side.
            slope = point.row_slope[worst].copy()
            cuts.append((slope, slope @ variables - violation + NEAR))
        variables = variables + change
    return best._replace(near=not converged or is_near(best_rows, sub.margins))
