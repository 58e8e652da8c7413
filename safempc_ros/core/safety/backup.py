"""The backup policy: saturated linear feedback to a setpoint."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_are

from ..arrays import Array
from .sets import Polytope


def lqr_gain(a: Array, b: Array, state_weights: Array, input_weights: Array) -> Array:
    """The gain K of u = K x that minimises the sum of x' Q x + u' R u, for diagonal Q and R."""
    r = np.diag(input_weights)
    value = solve_discrete_are(a, b, np.diag(state_weights), r)
    return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)


@dataclass(frozen=True, eq=False)
class Backup:
    """u = rest_input + gain (s - setpoint), kept within `limits`. Plans use the same gain."""

    setpoint: Array
    rest_input: Array
    gain: Array
    limits: Polytope

    @cached_property
    def input_bounds(self) -> tuple[Array, Array]:
        """The bounding box of the input constraints."""
        return self.limits.bounds()

    def unsaturated(self, states: Array) -> Array:
        """The linear law, for one state or a row of states each."""
        return np.asarray(self.rest_input + (states - self.setpoint) @ self.gain.T)

    def saturate(self, inputs: Array) -> Array:
        """Clip to the bounds, then pull towards the rest input until every half-space holds."""
        clipped = np.clip(inputs, *self.input_bounds)
        excess = self.limits.excess(clipped)
        if (excess <= 0).all():
            return clipped
        reach = np.max(excess / -self.limits.excess(self.rest_input), axis=-1, keepdims=True)
        pulled = self.rest_input + (clipped - self.rest_input) / (1 + np.abs(reach) + 1e-12)
        return np.where(reach > 0, pulled, clipped)

    def __call__(self, states: Array) -> Array:
        return self.saturate(self.unsaturated(states))
