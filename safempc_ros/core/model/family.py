"""The family of plants that a plant file declares: equations with a range for each parameter."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .dynamics import Dynamics

_MOST_CORNERS = 32


@dataclass(frozen=True, eq=False)
class Family:
    """`dynamics` for all parameters between `lower` and `upper`.

    The parameters are the plant file's, then each declared bias and lag, then each joint's unknown
    force, and last the dry friction on each input. The range of those last two is plus and minus
    the largest. On a joint without an input, the unknown force is an acceleration. Positions are as
    the encoders count them, so a bias moves the equations.

    Attributes:
        values: The plant file's own guess of each parameter.
        varies: Which parameters may change at any tick. Unknown forces and friction do.
        friction: The lowest and the highest dry friction on each input, (inputs, 2).
        driven: The index of the joint that each input drives.
        held: For each coordinate of z, the one of (x, u) that it equals once nothing changes.
        reads: What makes each joint's position, speed and effort during a step from z.
    """

    dynamics: Dynamics
    names: tuple[str, ...]
    values: Array
    lower: Array
    upper: Array
    varies: Array
    friction: Array
    driven: Array
    held: Array
    reads: Array

    @cached_property
    def middle(self) -> Array:
        """The parameters of the typical plant."""
        return np.asarray((self.lower + self.upper) / 2)

    @cached_property
    def radius(self) -> Array:
        """Half of each range."""
        return np.asarray((self.upper - self.lower) / 2)

    @cached_property
    def ranged(self) -> Array:
        """Where the parameters that have a range are, but for dry friction."""
        return np.flatnonzero(self.radius[: self.forces.start])

    @cached_property
    def lower_in_motion(self) -> Array:
        """The declared friction includes breakaway, so that in motion may be any lower."""
        return np.where(np.arange(len(self.names)) < self.forces.start, self.lower, 0.0)

    @property
    def forces(self) -> slice:
        """Where the dry friction is among the parameters."""
        return slice(len(self.names) - self.dynamics.inputs, len(self.names))

    @property
    def unknown(self) -> slice:
        """Where the unknown forces are."""
        return slice(self.forces.start - self.dynamics.outputs // 2, self.forces.start)

    @property
    def physical(self) -> slice:
        """Where all others are."""
        return slice(0, self.unknown.start)

    def force_arguments(self, points: Array) -> Array:
        """What each joint's unknown force may depend on, for one point z or a row."""
        return np.tensordot(points, self.reads, (-1, -1))

    def corners(self, rng: np.random.Generator) -> Array:
        """Every combination of extreme parameters, or a random share of them if there are many."""
        if 2 ** int((self.upper > self.lower).sum()) > _MOST_CORNERS:
            return self.sample_corners(rng, _MOST_CORNERS)
        ends = [sorted({low, high}) for low, high in zip(self.lower, self.upper, strict=True)]
        return np.array(list(itertools.product(*ends)))

    def sample_corners(self, rng: np.random.Generator, count: int) -> Array:
        """Parameters that are each at a random end of their range."""
        return np.where(rng.random((count, len(self.names))) < 0.5, self.lower, self.upper)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Uniform parameters."""
        return rng.uniform(self.lower, self.upper, (count, len(self.names)))
