"""The known part of the dynamics, h, over one period with the input held.

With an input delay the previous input joins the state, s = (x, u_previous), which makes a
constant delay of up to one period exact. Without one, s = x. A point is z = (s, u).
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm

from ..arrays import Array
from .expression import Buffered, Expression, runge_kutta

_LONGEST_SUBSTEP = 0.025
_CURVATURE_SAMPLES = 2000
_CURVATURE_MARGIN = 1.25


def advance(
    flow: Callable[[Any, Any, float], Any], x: Any, before: Any, u: Any, period: float, delay: float
) -> Any:
    """One period under `flow(x, u, duration)`: the input `before` acts until the delay is over."""
    if delay > 0:
        x = flow(x, before, delay)
    return flow(x, u, period - delay) if delay < period else x


def substeps(duration: float) -> int:
    """How many Runge-Kutta steps a duration takes."""
    return max(1, math.ceil(duration / _LONGEST_SUBSTEP - 1e-9))


class Prior:
    """Discretises dx/dt = rate(x, u), exactly if it is affine.

    Args:
        rate: The function of the stacked (x, u).
        period: Seconds per step.
        delay: Seconds from a tick until its input acts.
        anchor: A typical (x, u), where the small timing corrections are linearised.
        curvature: Entrywise bounds on each output's Hessian; see `bound_curvature`.
    """

    def __init__(
        self,
        rate: Expression,
        period: float,
        delay: float,
        anchor: Array,
        curvature: Array | None = None,
    ) -> None:
        self.rate, self.period, self.delay = rate, period, delay
        n = self.outputs = len(rate.results)
        m = self.inputs = rate.arguments - n
        self.states = n + m if delay > 0 else n
        size = self.size = self.states + m
        self.curvature = np.zeros((n, size, size)) if curvature is None else curvature

        pair = ca.SX.sym("pair", n + m)
        derivative = rate.symbolic(pair)
        self.is_linear = bool(ca.is_linear(derivative, pair))
        slope = np.array(ca.Function("slope", [pair], [ca.jacobian(derivative, pair)])(anchor))
        self._generator = np.zeros((n + m + 1, n + m + 1))
        self._generator[:n] = np.column_stack([slope, rate(anchor) - slope @ anchor])

        z = ca.SX.sym("z", size)
        x = advance(self._flow, z[:n], z[n : n + m], z[-m:], period, delay)
        following = ca.densify(ca.vertcat(x, z[-m:]) if delay > 0 else x)
        # Transposed, so that CasADi's column-major result is a row-major Jacobian.
        jacobian = ca.densify(ca.jacobian(following, z).T)
        self.function = ca.Function("prior", [z], [following, jacobian], {"cse": True})
        self._call = Buffered(self.function)
        self._rate = Buffered(ca.Function("rate", [pair], [ca.densify(derivative)]))
        offset, matrix = self._call(np.zeros(size))
        self.offset, self.matrix = offset, matrix.reshape(self.states, size)

        a = slope[:, :n]
        held = expm(np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]]) * period)[:n, n:]
        #: Turns an effect over one period into the constant rate that causes it.
        self.to_rate: Array = np.linalg.pinv(held)
        #: Turns an input's effect over one period into the effect per second of switching late.
        self.to_lateness: Array = expm(a * (period - delay)) @ self.to_rate

    def _flow(self, x: ca.SX, u: ca.SX, duration: float) -> ca.SX:
        if self.is_linear:
            return ca.DM(expm(self._generator * duration)[: self.outputs]) @ ca.vertcat(x, u, 1)
        return runge_kutta(
            lambda state: self.rate.symbolic(ca.vertcat(state, u)), x, duration, substeps(duration)
        )

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The next state h(z) and the Jacobian dh/dz."""
        if self.is_linear:
            return self.matrix.dot(point) + self.offset, self.matrix
        following, jacobian = self._call(point)
        return following, jacobian.reshape(self.states, self.size)

    def derivative(self, state: Array, applied: Array) -> Array:
        """dx/dt at one physical state and input."""
        return self._rate(np.concatenate([state, applied]))[0]

    def predict(self, points: Array) -> Array:
        """The next physical state for each row of `points`."""
        if self.is_linear:
            return np.asarray((points @ self.matrix.T + self.offset)[:, : self.outputs])
        return np.array([self(point)[0][: self.outputs] for point in points]).reshape(
            -1, self.outputs
        )

    def input_effect(self, jacobian: Array) -> Array:
        """d(next x)/du for an input that is held over the whole period."""
        n, m = self.outputs, self.inputs
        return jacobian[:n, -m:] + jacobian[:n, n : n + m] if self.delay > 0 else jacobian[:n, -m:]

    def bound_curvature(self, lower: Array, upper: Array) -> Array:
        """The largest sampled |d2h/dz2| over a box of points, plus a quarter. Not a proof."""
        z = ca.SX.sym("z", self.size)
        following = self.function(z)[0]
        hessians = [ca.hessian(following[j], z)[0] for j in range(self.outputs)]
        call = Buffered(ca.Function("hessians", [z], [ca.densify(ca.horzcat(*hessians))]))
        # Stretched and clipped, so that faces and corners are sampled too.
        shares = np.random.default_rng(0).uniform(-0.4, 1.4, (_CURVATURE_SAMPLES, self.size))
        points = lower + np.clip(shares, 0, 1) * (upper - lower)
        largest = np.max([np.abs(call(point)[0]) for point in points], axis=0)
        return np.asarray(_CURVATURE_MARGIN * largest.reshape(self.curvature.shape))
