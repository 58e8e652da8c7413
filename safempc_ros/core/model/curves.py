"""Cubic B-splines, three to a joint: one of its position, one of its speed and one of its input.

Arrays of them begin with the axes (joints, KINDS), after any axis of points. A curve stays within
the range of its nearest control points, and costs the same to evaluate after any amount of data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array

POSITION, SPEED, INPUT = range(KINDS := 3)
#: Control points per curve. `force.c` has it too.
KNOTS = 48


class Basis(NamedTuple):
    """The four control points that count at some arguments, their weights and those's slopes."""

    knots: Array
    weights: Array
    slopes: Array

    def dense(self) -> Array:
        """The weight of every control point."""
        weights = np.zeros((*self.knots.shape[:-1], KNOTS))
        np.put_along_axis(weights, self.knots, self.weights, axis=-1)
        return weights

    def of(self, controls: Array) -> tuple[Array, Array]:
        """Each curve's value and slope. `controls` may have more axes after that of the knots."""
        joints, kinds = np.indices((len(controls), KINDS, 1), sparse=True)[:2]
        near = controls[joints, kinds, self.knots]
        axis, more = self.knots.ndim - 1, (..., *[None] * (controls.ndim - 3))
        return (self.weights[more] * near).sum(axis), (self.slopes[more] * near).sum(axis)


@dataclass(frozen=True, eq=False)
class Grid:
    """Knot k of a curve lies where asinh((x - centre) / scale) = first + k step.

    So knots crowd around the centre, where friction and dead bands act. A curve is constant beyond
    its second knot and its last but one.
    """

    centre: Array
    scale: Array
    first: Array
    step: Array

    @cached_property
    def knots(self) -> Array:
        """The argument x at each knot."""
        warped = self.first[..., None] + self.step[..., None] * np.arange(KNOTS)
        return np.asarray(self.centre[..., None] + self.scale[..., None] * np.sinh(warped))

    def place(self, arguments: Array) -> Array:
        """Where each argument lies, counted in knots. NaN counts as the first."""
        places = (np.arcsinh((arguments - self.centre) / self.scale) - self.first) / self.step
        return np.asarray(np.fmin(np.fmax(places, 1.0), KNOTS - 2.0))

    def basis(self, arguments: Array) -> Basis:
        """For one argument per curve, or a row of such."""
        places = self.place(arguments)
        spans = np.minimum(places.astype(int), KNOTS - 3)
        t = places - spans
        s = 1 - t
        weights = [s**3, 4 - 6 * t**2 + 3 * t**3, 4 - 6 * s**2 + 3 * s**3, t**3]
        slopes = [-(s**2), t * (3 * t - 4), s * (4 - 3 * s), t**2]
        rate = 1 / (self.step * np.hypot(arguments - self.centre, self.scale))
        rate = np.where((places > 1) & (places < KNOTS - 2), rate, 0.0)
        return Basis(
            spans[..., None] + np.arange(-1, 3),
            np.stack(weights, axis=-1) / 6,
            np.stack(slopes, axis=-1) * rate[..., None] / 2,
        )

    def at_knots(self, controls: Array) -> tuple[Array, Array, Array]:
        """The value, slope and curvature of each curve at each knot. More axes may follow."""
        more = (..., *[None] * (controls.ndim - 3))
        index = np.arange(KNOTS).clip(1, KNOTS - 2)
        before, own, after = (controls[:, :, index + k] for k in (-1, 0, 1))
        offset = (self.knots - self.centre[..., None])[more]
        squared = offset**2 + self.scale[..., None][more] ** 2
        rate = 1 / (self.step[..., None][more] * np.sqrt(squared))
        slope = (after - before) / 2 * rate
        curvature = (after - 2 * own + before) * rate**2 - slope * offset / squared
        return (before + 4 * own + after) / 6, slope, curvature

    def lines(self, values: Array, arguments: Array) -> Array:
        """The straight lines through columns of values at the knots."""
        joints, kinds, places = np.arange(len(values))[:, None], range(KINDS), self.place(arguments)
        spans = places.astype(int)
        left, right = values[joints, kinds, spans], values[joints, kinds, spans + 1]
        return np.asarray(left + (places - spans)[..., None] * (right - left))

    def largest(self, values: Array, lowest: Array, highest: Array) -> Array:
        """Of `lines` that are not negative, between two arguments."""
        first, last = (self.place(each)[..., None] for each in (lowest, highest))
        between = (np.arange(KNOTS) > first) & (np.arange(KNOTS) <= last)
        inside = np.where(between[..., None], values, 0.0).max(axis=-2)
        return np.asarray(
            np.max([inside, self.lines(values, lowest), self.lines(values, highest)], 0)
        )
