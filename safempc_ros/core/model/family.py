"""The family of plants that a plant file declares: equations with a range for each parameter."""

import itertools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from .expression import Expression, runge_kutta
from .prior import advance, substeps

_MOST_CORNERS = 32


@dataclass(frozen=True, eq=False)
class Family:
    """dx/dt = rate(x, u, parameters), for parameters between `lower` and `upper`."""

    rate: Expression
    names: tuple[str, ...]
    lower: Array
    upper: Array
    period: float
    delay: float

    def member(self, parameters: Array, linearised_at: Array | None = None) -> Expression:
        """The rate of one plant as a function of (x, u), linearised if a point is given."""
        pair = ca.SX.sym("pair", self.rate.arguments - len(self.names))
        rate = self.rate.symbolic(ca.vertcat(pair, ca.DM(parameters)))
        if linearised_at is not None:
            value, slope = ca.Function("at", [pair], [rate, ca.jacobian(rate, pair)])(linearised_at)
            rate = value + slope @ (pair - linearised_at)
        return Expression.trace(pair, rate)

    def step(self, points: Array, parameters: Array) -> Array:
        """The next physical state for each row z of `points` and its row of `parameters`."""
        n = len(self.rate.results)
        m = self.rate.arguments - len(self.names) - n
        columns, values = np.ascontiguousarray(points.T), np.ascontiguousarray(parameters.T)

        def flow(x: Array, u: Array, duration: float) -> Any:
            return runge_kutta(
                lambda at: self.rate([*at, *u, *values]), x, duration, substeps(duration)
            )

        return np.asarray(
            advance(flow, columns[:n], columns[n : n + m], columns[-m:], self.period, self.delay).T
        )

    def corners(self, rng: np.random.Generator) -> Array:
        """Every combination of extreme parameters, or a random share of them if there are many."""
        if 2 ** int((self.upper > self.lower).sum()) > _MOST_CORNERS:
            return np.where(
                rng.random((_MOST_CORNERS, len(self.names))) < 0.5, self.lower, self.upper
            )
        ends = [sorted({low, high}) for low, high in zip(self.lower, self.upper, strict=True)]
        return np.array(list(itertools.product(*ends)))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Uniform parameters."""
        return rng.uniform(self.lower, self.upper, (count, len(self.names)))
