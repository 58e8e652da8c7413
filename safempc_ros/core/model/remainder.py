"""What a first-order expansion in the state and the inputs leaves out, for any declared plant.

The bounds are the largest values at sampled points, plus a margin, and so not a proof.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .family import Family
from .period import Period

#: Sampled maxima are multiplied by this, since samples miss the true ones.
MARGIN = 1.25
_SAMPLES = 1500
# The work grows with the size of a point, so large plants get fewer samples.
_MOST_EVALUATIONS = 12_000
#: How many graded points are at rest.
RESTING = 128
# The others lie at least this share of the way from a rest point to a point anywhere.
_GENTLEST = 0.1
# The step of a finite difference, as a share of the box.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Domain:
    """The box of points z in which the bounds hold.

    Attributes:
        rests: Points at rest in it. The first is the setpoint.
        free: The positions in which those differ.
    """

    lower: Array
    upper: Array
    rests: Array
    free: Array

    @cached_property
    def motion_weights(self) -> Array:
        """Per coordinate, 1 over its reach from the setpoint, or 0 for a free position."""
        weights = 1 / np.maximum(self.upper - self.rests[0], self.rests[0] - self.lower)
        weights[self.free.astype(int)] = 0.0
        return np.asarray(weights)

    def motion(self, points: Array, extent: Array | float = 0.0) -> Array:
        """How far each point, or a box around it, is from the setpoint's calm: 0 to 1."""
        away = np.abs(points - self.rests[0]) + extent
        return np.asarray((away * self.motion_weights).max(axis=-1))

    def sample(self, rng: np.random.Generator) -> Array:
        """Points all over the box. They are stretched and clipped, so that many lie on faces."""
        count = min(_SAMPLES, _MOST_EVALUATIONS // len(self.lower))
        shares = np.clip(1.8 * rng.random((count, len(self.lower))) - 0.4, 0, 1)
        return np.asarray(self.lower + shares * (self.upper - self.lower))

    def sample_graded(self, rng: np.random.Generator) -> Array:
        """`RESTING` points at rest, then gentle ones, and last a third from all over the box."""
        wild = self.sample(rng)
        rests = self.rests[np.arange(len(wild)) % len(self.rests)]
        shares = _GENTLEST + (1 - _GENTLEST) * rng.random((len(wild), 1))
        shares[-len(wild) // 3 :], shares[:RESTING] = 1.0, 0.0
        return np.asarray(rests + shares * (wild - rests))

    def cover(self, values: Array, graded: Array) -> Array:
        """The pair whose first + motion * second is above each point's values, with the margin."""
        motion = self.motion(graded)
        # With less motion, chance would decide the second. So those points count as at rest.
        calm = (motion < _GENTLEST / 2) | (np.arange(len(motion)) < RESTING)
        at_rest = values[calm].max(axis=0, initial=0.0)
        slopes = (values[~calm] - at_rest).T / motion[~calm]
        return MARGIN * np.array([at_rest, slopes.max(axis=-1, initial=0.0).T])


@dataclass(frozen=True, eq=False)
class Remainder:
    """Bounds over a domain and a family. F is the next continuous state.

    Attributes:
        curvature: On |d2F/dz2|, (continuous, size, size).
        graded_curvature: A `Domain.cover` of the same, which is less where the plant is calm.
        slope_error: A `Domain.cover` of how far `Dynamics.linearise` is from dF/dz.
        bulge_slope: One of the slope of `Period.bulges` in z and in the previous input.
    """

    domain: Domain
    curvature: Array
    graded_curvature: Array
    slope_error: Array
    bulge_slope: Array

    @classmethod
    def sample(cls, family: Family, period: Period, domain: Domain) -> "Remainder":
        """By finite differences. Every other plant is at a corner of the ranges."""
        dynamics, rng = family.dynamics, np.random.default_rng(0)
        c, m, width = dynamics.continuous, dynamics.inputs, domain.upper - domain.lower
        wild, graded = domain.sample(rng), domain.sample_graded(rng)
        plants = family.sample(rng, len(wild))
        plants[::2] = family.sample_corners(rng, len(plants[::2]))

        curvature, covers, slope_error = [], [], []
        both, twice = np.vstack([graded, wild]), np.vstack([plants, plants])
        slope = dynamics.linearise(both, twice).jacobian
        graded_slope = slope[: len(graded)]
        for k, step in enumerate(np.diag(_DIFFERENCE * width)):
            bent = np.abs(dynamics.linearise(both + step, twice).jacobian - slope)[:, :c] / step[k]
            curvature.append(bent.max(axis=0))
            covers.append(domain.cover(bent, both))
            ahead, behind = (dynamics.step(graded + side * step / 2, plants) for side in (1, -1))
            slope_error.append(np.abs((ahead - behind) / step[k] - graded_slope[:, :, k])[:, :c])

        previous, bulge_slope = rng.permutation(wild[:, -m:]), []
        bulges = period.bulges(graded, previous, plants)
        for step in np.diag(_DIFFERENCE * np.append(width, width[-m:])):
            moved = period.bulges(graded + step[:-m], previous + step[-m:], plants)
            bulge_slope.append(np.abs(moved - bulges).max(axis=1) / step.sum())
        return cls(
            domain,
            MARGIN * np.stack(curvature, axis=1),
            np.stack(covers, axis=2),
            domain.cover(np.stack(slope_error, axis=2), graded),
            domain.cover(np.stack(bulge_slope, axis=2), graded),
        )
