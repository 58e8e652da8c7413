"""The force on each joint that the equations lack: what was learned of it, and its bounds.

With the family's parameters at centre + generators v, a joint's unknown force at a point z is

    mean(z) + coupling(z) v + anything within +-width(z),

and no larger than its bound. Each of the three is a sum of the joint's curves. The coupling is what
the data cannot tell apart: more friction in the equations, say, and less drag in the force.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .curves import INPUT, KINDS, KNOTS, POSITION, Grid
from .dynamics import Dynamics, Linear
from .family import Family

#: The columns of `Band.envelope`.
WIDTH, STEEPNESS, CURVATURE = range(3)
# Slopes and curvatures are known at the knots, and may be this many times larger between them.
_BETWEEN_KNOTS = 1.25


def _largest_sum(curves: Array, less: Array) -> Array:
    """Per joint, the size of its curves' sum at most, with so much taken off at each knot."""
    ends = [(sign * curves - less).max(axis=2).sum(axis=1) for sign in (-1, 1)]
    return np.asarray(np.max(ends, axis=0))


@dataclass(frozen=True, eq=False)
class Force:
    """A Gaussian posterior over the control points of all curves, given the parameters.

    Attributes:
        mean: At the learned parameters, (joints, KINDS, KNOTS).
        coupling: Its change per unit of each of the family's parameters, along one more axis.
        covariance: Of each curve's control points, if the parameters were known.
        novelty: Per knot, from 0 where there is data to 1 where there is none nearby.
        noise: Per joint, the deviation of what does not repeat.
        bound: Per joint, the most that the force can be if the declared bound does not hold it.
            Otherwise 0.
    """

    grid: Grid
    mean: Array
    coupling: Array
    covariance: Array
    novelty: Array
    noise: Array
    bound: Array

    @cached_property
    def deviation(self) -> Array:
        """Of each curve at each knot."""
        weights = np.array([np.eye(KNOTS, k=k) for k in (-1, 0, 0, 0, 0, 1)]).mean(axis=0)
        weights = weights[np.arange(KNOTS).clip(1, KNOTS - 2)]
        return np.asarray(np.sqrt(np.abs((weights @ self.covariance * weights).sum(axis=-1))))

    @property
    def visited(self) -> Array:
        """Per knot, whether there is data."""
        return np.asarray(self.novelty == self.novelty.min(axis=2, keepdims=True))

    def largest(self, beta: float = 0.0) -> Array:
        """Per joint, the size of the mean at most, less beta deviations."""
        return _largest_sum(self.mean, beta * self.deviation)

    @property
    def seen(self) -> Array:
        """Per joint, a size that it surely had where there is data."""
        means = self.grid.at_knots(self.mean)[0]
        return np.asarray(_largest_sum(means, np.where(self.visited, 0.0, np.inf)) + self.noise)

    def mean_at(self, arguments: Array) -> Array:
        """Per joint, at the arguments of one point or of a row."""
        return np.asarray(self.grid.basis(arguments).of(self.mean)[0].sum(axis=-1))


class LocalForce(NamedTuple):
    """A band at one point z, or at each of a row.

    Attributes:
        mean: Per joint.
        arguments: Those of its curves.
        slopes: Of each curve's tangent. That of an input's is flat, since in a dead band a solver
            would see no effect of its input at all.
        coupling: Per joint and generator.
        coupling_slopes: Of each curve's coupling, in its argument.
    """

    mean: Array
    arguments: Array
    slopes: Array
    coupling: Array
    coupling_slopes: Array


class Doubt(NamedTuple):
    """Per joint, how far a force may be from its mean's tangent and coupling, and from its mean."""

    own: Array
    whole: Array


@dataclass(frozen=True, eq=False)
class Band:
    """The forces that are allowed for, at some confidence. Without a grid, any within the bound.

    Attributes:
        floor: Per joint, the part of the width that is the same everywhere.
        coupling: Per control point and generator.
        width: At each knot, with straight lines between.
        novelty: As in `Force`.
    """

    family: Family
    bound: Array
    floor: Array
    grid: Grid | None
    mean: Array
    coupling: Array
    width: Array
    novelty: Array

    @classmethod
    def within(cls, family: Family, bound: Array) -> "Band":
        """Any force up to a bound."""
        flat = np.zeros((len(bound), KINDS, KNOTS))
        return cls(
            family, bound, bound, None, flat, np.zeros((*flat.shape, len(family.names))), flat, flat
        )

    @classmethod
    def around(cls, family: Family, force: Force, generators: Array, beta: float) -> "Band":
        """Beta deviations around what was learned. Far from the data it is as wide as its bound."""
        bound = np.maximum(family.radius[family.unknown], force.bound)
        # In the end each curve's width reaches the bound, whatever the other two add to its mean.
        ends = np.array([force.mean.min(2, keepdims=True), force.mean.max(2, keepdims=True)])
        others = np.abs(ends.sum(axis=2, keepdims=True) - ends).max(axis=0)
        whole = bound[:, None, None] + np.abs(force.mean) + others * force.novelty
        width = beta * force.deviation + whole * force.novelty
        coupling = force.coupling @ generators
        return cls(
            family,
            bound,
            beta * force.noise,
            force.grid,
            force.mean,
            coupling,
            width,
            force.novelty,
        )

    def known(self, novelty: float) -> Array:
        """Each joint's lowest and highest position with so little novelty. Infinite without one."""
        ends = np.outer([-np.inf, np.inf], np.ones(len(self.bound)))
        for joint in np.flatnonzero(self.bound) if self.grid else ():
            assert self.grid is not None
            knots, own = self.grid.knots[joint, POSITION], self.novelty[joint, POSITION]
            fine = np.union1d(np.linspace(knots[0], knots[-1], 10 * KNOTS), knots)
            if len(inside := fine[np.interp(fine, knots, own) <= novelty]):
                ends[:, joint] = inside[[0, -1]]
        return ends

    @cached_property
    def envelope(self) -> Array:
        """At each knot: the width, the steepest slope that no tangent has, and the curvature."""
        if self.grid is None:
            return np.zeros((*self.width.shape, 3))
        steepness = np.abs(self.grid.at_knots(self.coupling)[1]).sum(axis=3)
        slope, curvature = np.abs(self.grid.at_knots(self.mean)[1:])
        steepness[:, INPUT] += slope[:, INPUT]
        curvature[:, INPUT] = 0.0
        return np.stack([self.width, _BETWEEN_KNOTS * steepness, _BETWEEN_KNOTS * curvature], -1)

    @cached_property
    def excess_gain(self) -> Array:
        """Per joint, how far the effect of a change of input can be outside 0 to 1 times itself."""
        if self.grid is None:
            return 0 * self.bound
        slope = self.grid.at_knots(self.mean)[1][:, INPUT]
        doubt = np.abs(self.grid.at_knots(self.coupling)[1][:, INPUT]).sum(axis=2)
        return np.asarray((np.maximum(slope, -1 - slope) + doubt).max(axis=1).clip(0))

    @cached_property
    def swing(self) -> Array:
        """By how much each curve's mean differs at most, between any two arguments."""
        return np.asarray(np.ptp(self.mean, axis=2))

    @cached_property
    def reach(self) -> Array:
        """Per joint, how far the force can be from its mean."""
        return np.asarray(self.bound + np.abs(self.mean).max(axis=2).sum(axis=1))

    def at(self, points: Array, earlier: LocalForce | None = None) -> LocalForce:
        """With an `earlier` one, the positions count as staying where they were then.

        `force.c` is tested against this and the methods below.
        """
        arguments = self.family.force_arguments(points)
        if earlier is not None:
            arguments[..., POSITION] = earlier.arguments[..., POSITION]
        if self.grid is None:
            none = np.zeros((*arguments.shape, self.coupling.shape[-1]))
            return LocalForce(none[..., 0, 0], arguments, none[..., 0], none[..., 0, :], none)
        basis = self.grid.basis(arguments)
        (means, slopes), (coupling, steepness) = basis.of(self.mean), basis.of(self.coupling)
        slopes[..., INPUT] = 0.0
        if earlier is not None:
            slopes[..., POSITION] = 0.0
        return LocalForce(means.sum(axis=-1), arguments, slopes, coupling.sum(axis=-2), steepness)

    def _strays(self, local: LocalForce, extents: Array) -> Array:
        """How far each curve may be from its tangent, within so much of its argument."""
        if self.grid is None:
            return 0 * extents
        ends = local.arguments - extents, local.arguments + extents
        most = self.grid.largest(self.envelope, *ends)
        bent = np.minimum(
            most[..., CURVATURE] * extents**2 / 2, np.abs(local.slopes) * extents + self.swing
        )
        return np.asarray(most[..., WIDTH] + most[..., STEEPNESS] * extents + bent)

    def width_at(self, local: LocalForce) -> Array:
        """Per joint, before its bound cuts it."""
        if self.grid is None:
            return self.floor + 0 * local.mean
        widths = self.grid.lines(self.width[..., None], local.arguments)
        return np.asarray(self.floor + widths.sum(axis=(-1, -2)))

    def force_of(self, points: Array, shares: Array) -> Array:
        """For rows of points and of v, whose entries for the forces are shares of the width."""
        local = self.at(points)
        forces = local.mean + shares[:, self.family.unknown] * self.width_at(local)
        return np.clip(
            forces + (local.coupling @ shares[:, :, None])[..., 0], -self.bound, self.bound
        )

    def linearise(
        self, dynamics: Dynamics, points: Array, parameters: Array, local: LocalForce | None = None
    ) -> Linear:
        """`Dynamics.linearise` under the mean force. `local` is the band at those points."""
        if self.grid is None:
            return dynamics.linearise(points, parameters)
        local = self.at(points) if local is None else local
        step = dynamics.linearise(points, self.added_to(parameters, local))
        slopes = (local.slopes[..., None] * self.family.reads).sum(axis=-2)
        by_force = step.sensitivity[..., self.family.unknown] @ slopes
        return step._replace(jacobian=step.jacobian + by_force)

    def added_to(self, parameters: Array, local: LocalForce) -> Array:
        """The parameters with the mean force."""
        return np.asarray(
            parameters + local.mean @ np.eye(parameters.shape[-1])[self.family.unknown]
        )

    def width_slopes(self, local: LocalForce) -> Array:
        """Of each curve's width, in its argument."""
        if self.grid is None:
            return 0 * local.slopes
        spans = self.grid.place(local.arguments).astype(int)[..., None]
        slopes = np.diff(self.width) / np.diff(self.grid.knots)
        return np.take_along_axis(slopes, spans, axis=-1)[..., 0]

    def doubt(self, local: LocalForce, extents: Array, late: Array) -> Doubt:
        """Over a box of arguments with these half-widths. `late` is added to it."""
        explained = (np.abs(local.slopes) * extents).sum(axis=1) + np.abs(local.coupling).sum(
            axis=1
        )
        own = self.floor + self._strays(local, extents).sum(axis=1) + late
        own = np.minimum(own, self.bound + np.abs(local.mean) + explained)
        return Doubt(own, own + explained)

    def rise(self, local: LocalForce, changes: Array) -> Array:
        """Per joint, what another input may add to its force, if it differs by so much.

        Whatever only takes from that difference is left out, as a dead band does.
        """
        if self.grid is None:
            return 0 * changes
        extents = np.outer(changes, np.arange(KINDS) == INPUT)
        widths = [
            self.grid.largest(self.envelope, local.arguments - each, local.arguments + each)
            for each in (extents, 0 * extents)
        ]
        wider = (widths[0] - widths[1])[:, INPUT, WIDTH]
        return np.minimum(wider + self.excess_gain * changes, 2 * self.bound)
