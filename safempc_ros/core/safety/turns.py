"""Angles that are read modulo a turn."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

TURN = 2 * math.pi


@dataclass(frozen=True)
class Turns:
    """Indices of positions in x. States s and rest points begin with x, so they serve for all.

    Attributes:
        wrapped: Those whose readings may be off by whole turns.
        endless: Those of them after a whole turn of which the plant and its limits are the same.
    """

    wrapped: tuple[int, ...] = ()
    endless: tuple[int, ...] = ()

    def continued(self, reading: Array, state: Array) -> Array:
        """A reading, moved by whole turns to follow on from a state."""
        return _nearest(reading, state, self.wrapped)

    def nearest(self, state: Array, other: Array) -> Array:
        """The state that is as good as this one, and within half a turn of another."""
        return _nearest(state, other, self.endless)


def _nearest(values: Array, other: Array, angles: tuple[int, ...]) -> Array:
    """`values` itself if nothing has to move, which is nearly always."""
    for k in angles:
        if math.pi < abs(apart := values[k] - other[k]) < math.inf:
            values = np.array(values, dtype=float)
            values[k] -= TURN * round(apart / TURN)
    return values
