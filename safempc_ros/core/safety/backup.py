"""The backup policy: saturated linear feedback to a rest point.

A rest point is a physical state and an input, stacked, at which the typical plant stands still.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_are

from ..arrays import TINY, Array
from ..model.family import Family
from .sets import Polytope

NEWTON_STEPS = 12
# How far from balance a rest point may be, in radians, metres and shares of the input range.
BALANCED = 1e-8


def lqr_gain(a: Array, b: Array, state_weights: Array, input_weights: Array) -> Array:
    """The gain K of u = K x that minimises the sum of x' Q x + u' R u, for diagonal Q and R."""
    r = np.diag(input_weights)
    value = solve_discrete_are(a, b, np.diag(state_weights), r)
    return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)


@dataclass(frozen=True, eq=False)
class Backup:
    """u = rest input + gain (s - rest state), kept within `limits`.

    Attributes:
        setpoint: The state s of the rest point that the gain was designed at.
        free: The positions in x that choose a rest point. With none, the setpoint is the only one.
    """

    setpoint: Array
    rest_input: Array
    gain: Array
    limits: Polytope
    family: Family
    free: Array

    @cached_property
    def input_bounds(self) -> tuple[Array, Array]:
        """The bounding box of the input constraints."""
        return self.limits.bounds()

    @cached_property
    def input_range(self) -> Array:
        """The width of that box."""
        return np.asarray(self.input_bounds[1] - self.input_bounds[0])

    @cached_property
    def home(self) -> Array:
        """The setpoint as a rest point."""
        return np.concatenate([self.setpoint[: self.family.dynamics.outputs], self.rest_input])

    def state_at(self, rest: Array) -> Array:
        """The state s of a rest point."""
        return rest.take(self.family.held[: len(self.setpoint)], axis=-1)

    @cached_property
    def dependent(self) -> Array:
        """The scale of each coordinate of a rest point that follows from the free ones, else 0."""
        scales = np.concatenate(
            [[1.0, 0.0] * (self.family.dynamics.outputs // 2), self.input_range]
        )
        scales[self.free] = 0.0
        return scales

    def balance(self, rest: Array, parameters: Array) -> tuple[Array, Array]:
        """The accelerations at a candidate rest point, and their derivatives in it."""
        dynamics, held = self.family.dynamics, self.family.held
        pair = np.concatenate([held[: dynamics.continuous], held[-dynamics.inputs :]])
        value, slope = dynamics.derivative(np.concatenate([rest[pair], parameters]))
        rows = slice(1, dynamics.outputs, 2)
        return value[rows], slope[rows, : len(pair)] @ np.eye(len(rest))[pair]

    def rest_at(self, position: Array, parameters: Array | None = None) -> tuple[Array, Array]:
        """The rest point with these free positions, by Newton's method, and its slope in them.

        It is NaN if there is none. `backup.c` is tested against this.
        """
        rest, scales = self.home.copy(), self.dependent
        rest[self.free], tangent = position, np.eye(len(rest))[:, self.free]
        if not len(self.free):
            return rest, tangent
        for _ in range(NEWTON_STEPS):
            value, slope = self.balance(
                rest, self.family.middle if parameters is None else parameters
            )
            norms = np.sqrt(np.square(slope * scales).sum(axis=1) + TINY)
            rows = slope * scales / norms[:, None]
            gram = rows @ rows.T + 1e-12 * np.eye(len(rows))
            if not np.isfinite(gram).all():
                break
            inverse = scales[:, None] * np.linalg.solve(gram, rows).T / norms
            if (np.abs(value) <= BALANCED * norms).all():
                return rest, tangent - inverse @ slope[:, self.free]
            rest = rest - inverse @ value
        return np.nan * rest, tangent

    @property
    def drives_every_joint(self) -> bool:
        """Whether each joint has an input of its own, and can rest anywhere."""
        return 2 * len(self.free) == 2 * len(self.rest_input) == self.family.dynamics.outputs

    def gain_at(self, rest: Array) -> Array:
        """The gain at a rest point.

        Where every joint is driven, it cancels the change of inertia, friction and gravity's slope
        from the setpoint, so that the closed loop is the same everywhere.
        """
        if not self.drives_every_joint:
            return self.gain
        dynamics, gain = self.family.dynamics, self.gain.copy()
        n, m = dynamics.outputs, dynamics.inputs
        designed, here = (self.balance(each, self.family.middle)[1] for each in (self.home, rest))
        heavier = np.linalg.solve(here[:, n:], designed[:, n:])
        gain[:, :n] = heavier @ gain[:, :n]
        gain[:, :n] += np.linalg.solve(here[:, n:], (designed - here)[:, :n])
        for first in range(dynamics.continuous, dynamics.states, m):
            gain[:, first : first + m] = (
                heavier @ gain[:, first : first + m] @ np.linalg.inv(heavier)
            )
        return gain

    def saturate(self, inputs: Array) -> Array:
        """Clip to the bounds, then pull towards the rest input until every half-space holds."""
        clipped = np.clip(inputs, *self.input_bounds)
        excess = self.limits.excess(clipped)
        if (excess <= 0).all():
            return clipped
        reach = np.max(excess / -self.limits.excess(self.rest_input), axis=-1, keepdims=True)
        pulled = self.rest_input + (clipped - self.rest_input) / (1 + np.abs(reach) + 1e-12)
        return np.where(reach > 0, pulled, clipped)

    def __call__(self, states: Array, rest: Array | None = None) -> Array:
        """The input for one state or a row of states each, by default towards the setpoint."""
        rest, gain = (self.home, self.gain) if rest is None else (rest, self.gain_at(rest))
        return self.saturate(rest[-len(gain) :] + (states - self.state_at(rest)) @ gain.T)
