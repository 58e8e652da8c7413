"""One quadratic program of a descent. `fast/descent.c` is tested against this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from ..arrays import Array

# Per unit of the rows' common excess, and per squared share of the reserves that is given up.
PENALTY, YIELDING = 1e3, 60.0
DAMPING, COSTLESS_DAMPING = 1e-6, 0.01
# The weight of the pull that keeps the way back comfortable while nothing else moves it.
PULL = 0.02
# Within it, the weight of a change of input, in shares of its range.
SMOOTH = 10.0
# A soft wish gives way by this much for the price of all reserves.
SOFTNESS = 0.3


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


class Step(NamedTuple):
    """A change of the variables, the excess that it leaves, and the price of what it gives up."""

    change: Array
    excess: float
    price: float


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Two more variables keep it feasible: how much the rows give, and their common excess.

    Attributes:
        ranges: The natural size of each variable.
        margins: How far inside each row to aim. Rows with no margin are wishes: they steer the
            steps and do not decide feasibility.
        damping: Per variable. Those that only the rows depend on need much, or they would jump
            between corners of the linearised rows.
        reserves: How much further inside to aim, if that costs little. It may be changed.
        soft: How many of the last rows are wishes that may be impossible to meet.
    """

    ranges: Array
    margins: Array
    damping: Array
    reserves: Array
    soft: int = 0

    @classmethod
    def of(cls, ranges: Array, margins: Array, costless: Array, soft: int = 0) -> "Subproblem":
        """With no reserves yet."""
        return cls(
            ranges, margins, np.where(costless, COSTLESS_DAMPING, DAMPING), 0 * margins, soft
        )

    def solve(
        self,
        point: Point,
        radius: float,
        cuts: Sequence[tuple[Array, float]] = (),
        exact: bool = False,
        stiffness: float = 0.0,
    ) -> Step | None:
        """The step, within `radius` ranges and each cut: slope' step <= room.

        `stiffness` adds to the damping, in units of the objective's largest curvature.
        """
        size, ranges, firm = len(self.ranges), self.ranges, len(self.margins) - self.soft
        hessian, gradient = point.hessian * np.outer(ranges, ranges), point.gradient * ranges
        scale = float(hessian.max() + np.abs(gradient).max() * (not exact)) + 1e-12
        if not math.isfinite(scale + gradient.sum() + point.rows.sum()):
            return None
        whole = np.diag(np.append(self.damping + stiffness, [YIELDING, 1.0]))
        gradient = gradient / scale
        whole[:size, :size] += hessian / scale
        if point.pull is not None:
            gradient = gradient + PULL * point.pull[0] * ranges
            whole[:size, :size] += PULL * point.pull[1] * np.outer(ranges, ranges)
        slopes = np.vstack([point.row_slope, *(slope for slope, _ in cuts)]) * ranges
        gives = np.concatenate(
            [self.reserves[:firm], self.reserves[firm:] + SOFTNESS, np.zeros(len(cuts))]
        )
        exceeds = np.concatenate([np.ones(firm), np.zeros(self.soft), np.ones(len(cuts))])
        room = np.append(-point.rows - self.margins - self.reserves, [room for _, room in cuts])
        solution, _, status, _ = daqp.solve(
            whole,
            np.append(gradient, [0.0, PENALTY]),
            np.column_stack([slopes, -gives, -exceeds]),
            np.concatenate(
                [np.full(size, radius), [1.0 if self.margins.any() else 1e30, 1e30], room]
            ),
            np.concatenate([np.full(size, -radius), [-1e30, 0.0], np.full(len(room), -1e30)]),
            primal_tol=1e-9,
        )
        price = YIELDING * solution[size] ** 2 / 2 * scale
        return (
            Step(solution[:size] * ranges, max(float(solution[-1]), 0.0), float(price))
            if status > 0
            else None
        )
