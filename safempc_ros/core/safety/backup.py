"""The backup policy: saturated linear feedback to a rest point.

A rest point is a physical state and an input, stacked, at which the typical plant stands still.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import TINY, Array
from ..model.family import Family
from ..riccati import solve_riccati
from .sets import Polytope

NEWTON_STEPS = 12
# How far from balance a rest point may be, in radians, metres and shares of the input range.
BALANCED = 1e-8


def lqr_gain(a: Array, b: Array, state_weights: Array, input_weights: Array) -> Array:
    """The gain K of u = K x that minimises the sum of x' Q x + u' R u, for diagonal Q and R."""
    r = np.diag(input_weights)
    value = solve_riccati(a, b, np.diag(state_weights), r)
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

    @cached_property
    def _pair(self) -> Array:
        """The coordinates of a rest point that make its continuous state and its input."""
        dynamics, held = self.family.dynamics, self.family.held
        return np.concatenate([held[: dynamics.continuous], held[-dynamics.inputs :]])

    def balance(self, rests: Array, parameters: Array) -> tuple[Array, Array]:
        """The accelerations at one candidate rest point or a row, and their derivatives in it."""
        dynamics, pair = self.family.dynamics, self._pair
        at = np.empty((*rests.shape[:-1], dynamics.rate.arguments))
        at[..., : len(pair)], at[..., len(pair) :] = rests[..., pair], parameters
        (value, slope), rows = dynamics.derivative(at), slice(1, dynamics.outputs, 2)
        return value[..., rows], slope[..., rows, : len(pair)] @ np.eye(len(self.home))[pair]

    def rest_at(self, position: Array, parameters: Array | None = None) -> tuple[Array, Array]:
        """The rest point with these free positions, and its slope in them. NaN if there is none."""
        rests, tangents = self.rests_at(np.asarray(position)[None], parameters)
        return rests[0], tangents[0]

    def rests_at(self, positions: Array, parameters: Array | None = None) -> tuple[Array, Array]:
        """`rest_at` for a row of positions, by Newton's method. `backup.c` is its twin."""
        rests, scales = np.tile(self.home, (len(positions), 1)), self.dependent
        rests[:, self.free] = positions
        tangents = np.tile(np.eye(len(self.home))[:, self.free], (len(rests), 1, 1))
        parameters = self.family.middle if parameters is None else parameters
        unsettled = np.arange(len(rests) if len(self.free) else 0)
        for _ in range(NEWTON_STEPS):
            if not len(unsettled):
                break
            value, slope = self.balance(rests[unsettled], parameters)
            norms = np.sqrt(np.square(slope * scales).sum(axis=2, keepdims=True) + TINY)
            rows = np.nan_to_num(slope * scales / norms)
            gram = rows @ rows.transpose(0, 2, 1) + 1e-12 * np.eye(rows.shape[1])
            inverse = (np.linalg.solve(gram, rows) * scales / norms).transpose(0, 2, 1)
            done = (np.abs(value) <= BALANCED * norms[:, :, 0]).all(axis=1)
            tangents[unsettled[done]] -= (inverse @ slope[:, :, self.free])[done]
            unsettled = unsettled[~done]
            rests[unsettled] -= (inverse @ value[:, :, None])[~done, :, 0]
        rests[unsettled] = np.nan
        return rests, tangents

    @property
    def drives_every_joint(self) -> bool:
        """Whether each joint has an input of its own, and can rest anywhere."""
        return 2 * len(self.free) == 2 * len(self.rest_input) == self.family.dynamics.outputs

    def gain_at(self, rests: Array) -> Array:
        """The gain at one rest point, or at each of a row.

        Where every joint is driven, it cancels the change of inertia, friction and gravity's slope
        from the setpoint, so that the closed loop is the same everywhere.
        """
        gain = np.tile(self.gain, (*rests.shape[:-1], 1, 1))
        if not self.drives_every_joint:
            return gain
        dynamics = self.family.dynamics
        n, m = dynamics.outputs, dynamics.inputs
        designed, here = (self.balance(each, self.family.middle)[1] for each in (self.home, rests))
        to_input = np.linalg.inv(here[..., n:])
        heavier = to_input @ designed[:, n:]
        gain[..., :n] = heavier @ gain[..., :n] + to_input @ (designed - here)[..., :n]
        for first in range(dynamics.continuous, dynamics.states, m):
            queued = slice(first, first + m)
            gain[..., queued] = heavier @ gain[..., queued] @ np.linalg.inv(heavier)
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
