"""What a first-order expansion of the equations leaves out. It is sampled, and so not a proof."""

from dataclasses import dataclass

import numpy as np

from ..arrays import TINY, Array
from ..model.family import Family

_SAMPLES = 1500
# The work grows with the size of a point, so large plants get fewer samples.
_MOST_EVALUATIONS = 12_000
_MARGIN = 1.25
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Remainder:
    """Bounds over a box of points and over the family, for each continuous state's next value.

    Attributes:
        curvature: On |d2/dz2|, (continuous, size, size).
        cross: On |d2/dz dp|, (continuous, size, parameters).
        stretch: Per parameter, how much further than its sensitivity says an end of its range moves
            the next state. It is at least 1.
    """

    curvature: Array
    cross: Array
    stretch: Array

    @classmethod
    def sample(cls, family: Family, lower: Array, upper: Array) -> "Remainder":
        """The largest values that were met between `lower` and `upper`, plus a quarter."""
        dynamics, rng = family.dynamics, np.random.default_rng(0)
        c, size = dynamics.continuous, dynamics.size
        count = min(_SAMPLES, _MOST_EVALUATIONS // size)
        # Stretched and clipped, so that faces and corners are sampled too.
        points = lower + np.clip(rng.uniform(-0.4, 1.4, (count, size)), 0, 1) * (upper - lower)
        parameters = family.sample(rng, count)
        here, largest = dynamics.linearise(points, parameters), []
        for step in np.diag(_DIFFERENCE * (upper - lower)):
            there = dynamics.linearise(points + step, parameters)
            change = np.concatenate([there[k] - here[k] for k in (1, 2)], axis=2)[:, :c]
            largest.append(np.abs(change).max(axis=0) / step.sum())
        second = _MARGIN * np.stack(largest, axis=1)
        return cls(second[:, :, :size], second[:, :, size:], _stretch(family, points[: count // 8]))


def _stretch(family: Family, points: Array) -> Array:
    dynamics = family.dynamics
    middle, stretch = dynamics.linearise(points, family.middle), np.ones(len(family.names))
    for p, step in enumerate(np.diag(family.radius)):
        claimed = np.square(middle.sensitivity[:, :, p] * step[p]).mean(axis=0)
        # Only the states that the parameter acts on in earnest.
        rows = claimed > 1e-4 * claimed.max() + TINY
        for end in (step, -step) if rows.any() else ():
            moved = np.square(dynamics.step(points, family.middle + end) - middle.following)
            stretch[p] = max(stretch[p], np.sqrt(moved.mean(axis=0)[rows] / claimed[rows]).max())
    return stretch
