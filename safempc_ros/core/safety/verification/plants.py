"""The plants that a certificate holds for: the declared ones, or those of a learned model.

A plant is named by *coordinates* in a box, one per parameter. For the declared plants these are the
parameters. For a model's, each also moves the others that the data cannot tell from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import TINY, Array
from ...model.family import Family
from ...model.force import Band

# A certificate outlasts the model that it was made for, and the next ones move a little.
_SPAN = 1.5


@dataclass(frozen=True, eq=False)
class Plants:
    """Parameters centre + generators v, within `hull`, and any force in `band`.

    Attributes:
        hull: The declared family, with ranges that hold all of these plants.
        generators: Column p begins at parameter p. Only those of physical parameters count.
        shaking: Per joint, the deviation of a random change of its velocity in each period.
    """

    hull: Family
    centre: Array
    generators: Array
    band: Band
    shaking: Array

    @classmethod
    def declared(cls, family: Family) -> "Plants":
        """Any parameters in their ranges, and any force within its bound."""
        band = Band.within(family, family.radius[family.unknown])
        return cls(family, family.middle, np.diag(family.radius), band, 0 * band.bound)

    def exceed(self, family: Family) -> bool:
        """Whether some of them are not in a family."""
        return bool(
            (self.hull.lower < family.lower).any() or (self.hull.upper > family.upper).any()
        )

    def changes(self, points: Array) -> tuple[Array, Array]:
        """Their next velocities from points z: the middle, and to first order half the range."""
        hull, band, force = self.hull, self.band, self.band.at(points)
        step, rows = (
            band.linearise(hull.dynamics, points, self.centre, force),
            slice(1, hull.dynamics.outputs, 2),
        )
        slopes, generators = step.sensitivity[:, rows], self.generators.copy()
        generators[hull.unknown] = 0.0
        doubt = np.abs(slopes @ generators + slopes[..., hull.unknown] @ force.coupling).sum(axis=2)
        widths = np.minimum(band.width_at(force), band.reach)
        return step.following[:, rows], doubt + (
            np.abs(slopes[..., hull.unknown]) @ widths[..., None]
        )[..., 0]

    @cached_property
    def span(self) -> Family:
        """The hull, with no more of each physical parameter than these have, and a margin."""
        hull, own = self.hull, self.hull.physical
        reach = _SPAN * np.abs(self.generators).sum(axis=1)
        lower, upper = hull.lower.copy(), hull.upper.copy()
        lower[own] = np.maximum(lower, self.centre - reach)[own]
        upper[own] = np.minimum(upper, self.centre + reach)[own]
        return replace(hull, lower=lower, upper=upper)

    @cached_property
    def box(self) -> Family:
        """The ranges of the coordinates. One ends where it surely takes its parameter outside."""
        hull, own = self.hull, self.hull.physical
        widths = np.abs(self.generators.diagonal())
        others = np.abs(self.generators).sum(axis=1) - widths
        lower, upper = hull.lower.copy(), hull.upper.copy()
        lower[own] = np.maximum(self.centre - widths, lower - others)[own]
        upper[own] = np.minimum(self.centre + widths, upper + others)[own]
        return replace(hull, lower=lower, upper=upper)

    def shares(self, coordinates: Array) -> Array:
        """The v of rows of coordinates. For an unknown force, that is a share of its width."""
        widths = self.generators.diagonal().copy()
        widths[self.hull.unknown] = self.band.bound
        return np.asarray((coordinates - self.centre) / (widths + TINY))

    def parameters(self, coordinates: Array) -> Array:
        """Their physical parameters. The unknown forces are as in `shares`, and friction stays."""
        hull, own, shares = self.hull, self.hull.physical, self.shares(coordinates)
        found = self.centre[own] + shares[:, own] @ self.generators[own, own].T
        found = np.clip(found, hull.lower[own], hull.upper[own])
        return np.hstack([found, shares[:, hull.unknown], coordinates[:, hull.forces]])

    def frozen(self, coordinates: Array, points: Array) -> Array:
        """As the equations take them: with the unknown force at some points z, and no friction."""
        parameters = self.parameters(coordinates)
        parameters[:, self.hull.unknown] = self.band.force_of(points, self.shares(coordinates))
        parameters[:, self.hull.forces] = 0.0
        return parameters
