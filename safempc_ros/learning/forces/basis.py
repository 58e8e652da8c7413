"""The curves of the unknown forces as a linear function of weights, and where their knots lie."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.model.curves import INPUT, KINDS, KNOTS, POSITION, SPEED, Grid
from ...core.model.force import Force
from ...core.safety.system import System
from ...core.safety.turns import TURN

#: Within this share of an argument's range beyond the data, a force may grow to its whole bound.
FADING = 0.1
# For a speed or an input, that distance is at least this share of its own size.
_FADING_BY_SIZE = np.array([0.0, 0.8, 0.8])
# Knots are even for positions. For speeds and inputs they crowd within this share of the data.
_CROWDING = np.array([10.0, 0.08, 0.08])
# The data counts as spanning at least this share of the safe set.
_LEAST_SPAN = 0.1


@dataclass(frozen=True, eq=False)
class ForceBasis:
    """Control points are `offset + factors weights`.

    Attributes:
        factors: (joints, KINDS, KNOTS, weights).
        novelty: As in `Force`.
    """

    grid: Grid
    offset: Array
    factors: Array
    novelty: Array

    @classmethod
    def none(cls, joints: int) -> "ForceBasis":
        """For no force at all."""
        ones, flat = np.ones((joints, KINDS)), np.zeros((joints, KINDS, KNOTS))
        return cls(Grid(0 * ones, ones, 0 * ones, ones), flat, np.zeros((*flat.shape, 0)), flat)

    @classmethod
    def over(
        cls, system: System, points: Array, telling: Array, known: Force | None
    ) -> "ForceBasis":
        """Without weights, for some points z and for wherever a `known` force was learned.

        `telling` says for each point and joint whether it shows the force.
        """
        arguments = system.family.force_arguments(points)
        lowest, highest = arguments.min(axis=0), arguments.max(axis=0)
        if known is not None:
            visited = known.novelty == 0
            lowest = np.minimum(lowest, known.grid.knots.min(axis=2, where=visited, initial=np.inf))
            highest = np.maximum(highest, known.grid.knots.max(2, where=visited, initial=-np.inf))
        highest[:, SPEED] = np.maximum(highest, -lowest)[:, SPEED]
        lowest[:, SPEED] = -highest[:, SPEED]
        grid, widths = _grid(system, lowest, highest)
        novelty, flat = (
            _novelty(system, grid, widths, arguments, telling),
            np.zeros(grid.knots.shape),
        )
        if known is not None:
            before = known.grid.lines(known.novelty[..., None], np.moveaxis(grid.knots, 2, 0))
            novelty = np.minimum(novelty, np.moveaxis(before[..., 0], 0, 2))
        used = system.family.reads.any(axis=2, keepdims=True)
        return cls(grid, flat, np.zeros((*flat.shape, 0)), novelty * used)

    @property
    def size(self) -> int:
        """The number of weights."""
        return int(self.factors.shape[-1])

    def extended(self, factors: Array) -> "ForceBasis":
        """With more weights after these."""
        return replace(self, factors=np.concatenate([self.factors, factors], axis=-1))

    def controls(self, weights: Array) -> Array:
        """The control points."""
        return np.asarray(self.offset + self.factors @ weights)

    def features(self, arguments: Array) -> Array:
        """The slope of each joint's force in the weights: (points, joints, weights)."""
        dense = self.grid.basis(arguments).dense().reshape(len(arguments), len(self.offset), -1)
        factors = self.factors.reshape(*dense.shape[1:], -1)
        return np.asarray((dense.swapaxes(0, 1) @ factors).swapaxes(0, 1))

    def mirrored_novelty(self) -> Array:
        """A force that ignores a joint's speed one way is taken to ignore it the other way too."""
        novelty, knots = self.novelty.copy(), self.grid.knots[:, SPEED]
        varying = np.ptp(self.offset[:, SPEED], axis=1) + np.ptp(self.factors[:, SPEED], 1).sum(1)
        for joint in np.flatnonzero(varying == 0):
            own = self.novelty[joint, SPEED]
            novelty[joint, SPEED] = np.minimum(own, np.interp(-knots[joint], knots[joint], own))
        return novelty

    def anchored(self, covariance: Array) -> Array:
        """Other `factors` with the same sums, for weights with a covariance.

        Each curve is in doubt by a constant that the others make up for. So the position's takes
        over that of the speed and that of the input, from where their sum is known best.
        """
        factors, joints = self.factors.copy(), np.arange(len(self.factors))
        seen = (self.novelty == self.novelty.min(axis=2, keepdims=True)).astype(float)
        for kind in (INPUT, SPEED, INPUT):
            values = self.grid.at_knots(factors)[0]
            level = np.einsum("jk,jkw->jw", seen[:, POSITION], values[:, POSITION])
            sums = values[:, kind] + (level / seen[:, POSITION].sum(axis=1, keepdims=True))[:, None]
            variances = np.where(seen[:, kind], (sums @ covariance * sums).sum(axis=2), np.inf)
            moved = values[joints, kind, variances.argmin(axis=1)][:, None]
            factors[:, kind] -= moved
            factors[:, POSITION] += moved
        return factors

    def taken_from(self, grid: Grid, controls: Array) -> Array:
        """Control points on this grid for curves on another. More axes may follow the knots."""
        if grid is self.grid:
            return controls
        knots = np.moveaxis(self.grid.knots, 2, 0)
        own, other = (np.moveaxis(each.basis(knots).dense(), 0, 2) for each in (self.grid, grid))
        # The outermost knots repeat their neighbours' values, so two control points are free.
        bends = 1e-3 * np.diff(np.eye(KNOTS), 2, axis=0)
        change = np.linalg.solve(
            own.swapaxes(2, 3) @ own + bends.T @ bends, own.swapaxes(2, 3) @ other
        )
        return np.asarray(np.einsum("jcab,jcb...->jca...", change, controls))


def _grid(system: System, lowest: Array, highest: Array) -> tuple[Grid, Array]:
    """With it comes the range of each curve's argument."""
    whole = np.hstack([system.declared.safe_set.extent, system.backup.input_bounds])
    widths = np.abs(system.family.reads) @ np.ptp(whole, axis=0)
    wrapped = np.array(system.turns.wrapped, int) // 2
    widths[wrapped, POSITION] = widths[wrapped, POSITION].clip(max=TURN)
    widths = np.where(widths > 0, widths, 1.0)
    spans = np.maximum(highest - lowest, _LEAST_SPAN * widths)
    centre = np.zeros_like(lowest)
    centre[:, POSITION] = (lowest + highest)[:, POSITION] / 2
    # A drive that only pushes one way has no dead band at 0 to speak of.
    holding = system.family.force_arguments(system.origin)[:, INPUT]
    centre[:, INPUT] = np.where((lowest * highest)[:, INPUT] < 0, 0.0, holding)
    scale, ends = _CROWDING * spans, np.array([lowest, highest]) - centre
    beyond = np.minimum(*_fadings(system, widths, ends))
    first, last = np.arcsinh((ends + [[[-1]], [[1]]] * beyond) / scale)
    # Both ends fall on a knot, so that the whole bound is reached there and not later.
    step = (last - first) / (KNOTS - 3)
    return Grid(centre, scale, first - step, step), widths


def _fadings(system: System, widths: Array, offsets: Array) -> tuple[Array, Array]:
    """How far what was seen at some offsets from the centres tells anything, and may be relied on.

    At a speed limit a surprise would break it, so the whole bound is reached by then.
    """
    low, high = (each[1::2] for each in system.state_constraints.bounds())
    speeds, to_top = offsets[..., SPEED], np.full(offsets.shape, np.inf)
    to_top[..., SPEED] = np.minimum(high - speeds, speeds - low)
    least = FADING * widths
    return np.maximum(least, _FADING_BY_SIZE * np.abs(offsets)), np.maximum(least, to_top)


def _novelty(system: System, grid: Grid, widths: Array, arguments: Array, telling: Array) -> Array:
    """It grows with the square of the distance to a visited knot, and is 1 at a speed limit."""
    nearest, visits = np.rint(grid.place(arguments)).astype(int), np.zeros(grid.knots.shape)
    joints, kinds = np.indices((len(visits), KINDS))
    np.add.at(visits, (joints, kinds, nearest), telling[:, :, None])
    # No step tells of a joint that friction holds, but then the friction's range covers it.
    visits[joints[:, 0], SPEED, np.rint(grid.place(grid.centre)[:, SPEED]).astype(int)] += 1
    # Inputs jump, so those between the ones that were sent count too.
    sent = visits[:, INPUT]
    visits[:, INPUT] = sent.cumsum(axis=1) * sent[:, ::-1].cumsum(axis=1)[:, ::-1]
    offsets = np.moveaxis(grid.knots, 2, 0) - grid.centre
    distances = np.abs(offsets[:, None] - offsets)
    fading, to_top = _fadings(system, widths, offsets)
    shares = np.maximum((distances / fading) ** 2, (distances / to_top) ** 4)
    least = shares.min(axis=1, where=np.moveaxis(visits, 2, 0) > 0, initial=1.0)
    return np.moveaxis(least, 0, 2)
