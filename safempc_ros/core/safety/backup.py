"""The backup policy: saturated linear feedback to a rest point.

A rest point is a physical state and an input, stacked, at which the typical plant stands still,
or a learned one. Given its rest point, the policy depends on nothing learned.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..model.curves import POSITION
from ..model.family import Family
from ..model.force import Band
from ..riccati import solve_riccati
from .fast.backup_records import rests_compiled
from .sets import Polytope

NEWTON_STEPS = 12
# How far from balance a rest point may be, in radians, metres and shares of the input range.
BALANCED = 1e-8
# A learned force follows the input for so many of Newton's steps. In a dead band it never settles.
_INPUT_STEPS = 3


class Resting(NamedTuple):
    """The plant that stands still at rest points: its parameters, and the mean of a band."""

    parameters: Array
    band: Band


def lqr_gain(a: Array, b: Array, state_weights: Array, input_weights: Array) -> Array:
    """The gain K of u = K x that minimises the sum of x' Q x + u' R u, for diagonal Q and R."""
    r = np.diag(input_weights)
    value = solve_riccati(a, b, np.diag(state_weights), r)
    return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)


@dataclass(frozen=True, eq=False)
class Backup:
    """u = rest input + gain (s - rest state), kept within `limits`.

    Attributes:
        setpoint: The state s of the first rest point.
        free: The positions in x that choose a rest point. With none, the setpoint is the only one.
        learned: The plant of the rest points, if it is not the typical one.
        designed_at: The typical plant's first rest point, if that is another.
    """

    setpoint: Array
    rest_input: Array
    gain: Array
    limits: Polytope
    family: Family
    free: Array
    learned: Resting | None = None
    designed_at: Array | None = None

    @cached_property
    def resting(self) -> Resting:
        """The plant of the rest points."""
        family = self.family
        return self.learned or Resting(
            family.middle, Band.within(family, 0 * family.radius[family.unknown])
        )

    @cached_property
    def anchor(self) -> Array:
        """The rest point that the gain was designed at."""
        return self.home if self.designed_at is None else self.designed_at

    def resting_with(self, plant: Resting, position: Array) -> "Backup":
        """The same policy with another plant's rest points, of which the first is at a position.

        That is NaN if the plant has none there.
        """
        guess, n = self.home.copy(), self.family.dynamics.outputs
        guess[self.free] = position
        (home,) = self._balanced(guess[None], plant)[0]
        moved = {"setpoint": self.state_at(home), "rest_input": home[n:]}
        return replace(self, **moved, learned=plant, designed_at=self.anchor)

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
        value, slope = self._rates(rests, parameters)
        return value, self._in_rest(slope)

    def _in_rest(self, slope: Array) -> Array:
        return np.asarray(slope[..., : len(self._pair)] @ np.eye(len(self.home))[self._pair])

    def _rates(self, rests: Array, parameters: Array) -> tuple[Array, Array]:
        dynamics, pair = self.family.dynamics, self._pair
        at = np.empty((*rests.shape[:-1], dynamics.rate.arguments))
        at[..., : len(pair)], at[..., len(pair) :] = rests[..., pair], parameters
        (value, slope), rows = dynamics.derivative(at), slice(1, dynamics.outputs, 2)
        return value[..., rows], slope[..., rows, :]

    def rest_at(self, position: Array, plant: Resting | None = None) -> tuple[Array, Array]:
        """The rest point with these free positions, and its slope in them. NaN if there is none."""
        rests, tangents = self.rests_at(np.asarray(position)[None], plant)
        return rests[0], tangents[0]

    def rests_at(self, positions: Array, plant: Resting | None = None) -> tuple[Array, Array]:
        """`rest_at` for a row of positions. Unless a plant is named, `backup.c` may find them."""
        rests = np.tile(self.home, (len(positions), 1))
        if not len(self.free):
            return rests, np.zeros((*rests.shape, 0))
        if plant is None and (found := rests_compiled(self, positions)):
            return found
        rests[:, self.free] = positions
        return self._balanced(rests, plant or self.resting)

    def _under_force(self, rests: Array, inputs: Array, plant: Resting) -> tuple[Array, Array]:
        """`balance` under a plant's mean force, as it is with these inputs."""
        family, n = self.family, self.family.dynamics.outputs
        if plant.band.grid is None:
            return self.balance(rests, plant.parameters)
        force = plant.band.at(np.hstack([rests[:, :n], inputs])[:, family.held])
        value, slope = self._rates(rests, plant.band.added_to(plant.parameters, force))
        slope, by_parameters = self._in_rest(slope), slope[..., len(self._pair) :]
        slope[..., :n:2] += by_parameters[..., family.unknown] * force.slopes[:, None, :, POSITION]
        return value, slope

    def _balanced(self, rests: Array, plant: Resting) -> tuple[Array, Array]:
        """Newton's method from some guesses, which it changes."""
        scales, unsettled = self.dependent, np.arange(len(rests))
        tangents = np.tile(np.eye(len(self.home))[:, self.free], (len(rests), 1, 1))
        for step in range(NEWTON_STEPS):
            if not len(unsettled):
                break
            if step < _INPUT_STEPS:
                inputs = rests[:, -len(self.gain) :].copy()
            value, slope = self._under_force(rests[unsettled], inputs[unsettled], plant)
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
        designed, here = (
            self.balance(each, self.family.middle)[1] for each in (self.anchor, rests)
        )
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
        centre = self.anchor[-len(self.gain) :]
        reach = np.max(excess / -self.limits.excess(centre), axis=-1, keepdims=True)
        pulled = centre + (clipped - centre) / (1 + np.abs(reach) + 1e-12)
        return np.where(reach > 0, pulled, clipped)

    def __call__(self, states: Array, rest: Array | None = None) -> Array:
        """The input for one state or a row of states each, by default towards the setpoint."""
        rest, gain = (self.home, self.gain) if rest is None else (rest, self.gain_at(rest))
        return self.saturate(rest[-len(gain) :] + (states - self.state_at(rest)) @ gain.T)
