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
# Beyond this size of a point, `tilts` would take longer than they are worth.
_MOST_TILTED = 16


@dataclass(frozen=True, eq=False)
class Remainder:
    """Bounds over a box of points and over the family, for each continuous state's next value.

    A unit of parameter p changes the Jacobian by `tilts[p]`, give or take `at_rest[p]` plus
    `in_motion[p]` times the point's motion: the largest |z - setpoint| * `motion`.

    Attributes:
        curvature: On |d2/dz2|, (continuous, size, size).
        stretch: Per parameter, how much further than its sensitivity says an end of its range moves
            the next state. It is at least 1.
    """

    curvature: Array
    tilts: Array
    at_rest: Array
    in_motion: Array
    motion: Array
    stretch: Array

    @classmethod
    def sample(
        cls, family: Family, lower: Array, upper: Array, rests: Array, free: Array
    ) -> "Remainder":
        """The largest values that were met between `lower` and `upper`, plus a quarter.

        `rests` are points z at rest, the first being the setpoint. They differ in `free` positions.
        """
        dynamics, rng, origin = family.dynamics, np.random.default_rng(0), rests[0]
        count = min(_SAMPLES, _MOST_EVALUATIONS // dynamics.size)
        # Stretched and clipped, so that faces and corners are sampled too.
        shares = np.clip(rng.uniform(-0.4, 1.4, (count, dynamics.size)), 0, 1)
        points = lower + shares * (upper - lower)
        motion = 1 / np.maximum(upper - origin, origin - lower)
        motion[free] = 0.0
        some = points[: count // 4]
        gentler = rests[rng.integers(len(rests), size=len(some))]
        some = np.vstack([some, gentler + (some - gentler) * rng.uniform(0.1, 1, (len(some), 1))])
        moving = np.abs((some - origin) * motion).max(axis=1)[:, None, None]
        parts = []
        for p in range(len(family.names)):
            still, moved = (_tilts(family, each, p) for each in (rests, some))
            tilt = max(still[:, 0], key=lambda each: np.abs(each).sum()) * (
                dynamics.size <= _MOST_TILTED
            )
            # The other end's tilt may be smaller, which the segment of this one holds.
            base, rest = (
                np.maximum(np.abs(each - tilt / 2) - np.abs(tilt) / 2, 0) for each in (still, moved)
            )
            base = base.max(axis=(0, 1))
            parts.append(
                [
                    tilt,
                    _MARGIN * base,
                    _MARGIN * (np.maximum(rest - base, 0) / moving).max(axis=(0, 1)),
                ]
            )
        tilts, at_rest, in_motion = np.array(parts).transpose(1, 0, 2, 3)
        curvature = _curvature(family, points, family.sample(rng, count), upper - lower)
        return cls(
            curvature, tilts, at_rest, in_motion, motion, _stretch(family, points[: count // 8])
        )


def _tilts(family: Family, points: Array, p: int) -> Array:
    """The change of the Jacobian per unit of a parameter, towards each end of its range."""
    dynamics, step = family.dynamics, np.zeros(len(family.names))
    step[p] = family.radius[p]
    if not step[p]:
        return np.zeros((2, len(points), dynamics.continuous, dynamics.size))
    low, middle, high = (
        dynamics.linearise(points, family.middle + k * step).jacobian for k in (-1, 0, 1)
    )
    return np.array([high - middle, middle - low])[:, :, : dynamics.continuous] / step[p]


def _curvature(family: Family, points: Array, parameters: Array, width: Array) -> Array:
    dynamics, largest = family.dynamics, []
    here = dynamics.linearise(points, parameters).jacobian
    for step in np.diag(_DIFFERENCE * width):
        change = dynamics.linearise(points + step, parameters).jacobian - here
        largest.append(np.abs(change[:, : dynamics.continuous]).max(axis=0) / step.sum())
    return _MARGIN * np.stack(largest, axis=1)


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
