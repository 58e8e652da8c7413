"""Transitions as stretches of consecutive steps, which a filter can follow side by side."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.model.learned import Transitions
from ..core.safety.system import System

# A pass takes time by its segments' length. Short ones do where the filter soon forgets.
SEGMENT, SHORT_SEGMENT = 64, 16
# A segment is quiet, slow or moving, by its speed as a share of the safe set's.
_BAND_EDGES = (0.03, 0.12)
# Near rest the same small error repeats, so averaging soon stops helping. All of a band's
# transitions together weigh at most as much as this many independent ones.
BUDGETS = np.array([200.0, 2000.0, 50_000.0])
# A joint surely moves if that shows by this many deviations of its sensor.
_SURELY = 3.0
_CREEP = 1e-3


def reach(system: System) -> Array:
    """Half the safe set's width in each continuous state."""
    return np.asarray(
        np.ptp(system.terminal.extent, axis=0)[: system.family.dynamics.continuous] / 2
    )


@dataclass(frozen=True, eq=False)
class Runs:
    """Transitions, what follows from their order, and the segments to use.

    Attributes:
        first: Which transitions do not follow from the one before.
        change: The change of input that would act late if its command did.
        unknown_change: The size of a change that cannot be known, at the start of a run.
        direction: Per input, the sign of its joint's velocity over the step, or 0 if in doubt.
        starts: The first transition of each segment. `lengths` and `bands` are per segment too.
    """

    data: Transitions
    first: Array
    change: Array
    unknown_change: Array
    direction: Array
    starts: Array
    lengths: Array
    bands: Array

    @classmethod
    def cut(cls, system: System, data: Transitions, longest: int = SEGMENT) -> "Runs":
        """Find the runs, and cut each into equal segments."""
        n = system.prior.outputs
        first = np.r_[True, (data.following[:-1] != data.point[1:, :n]).any(axis=1)]
        begins = np.flatnonzero(first)
        sizes = np.diff(np.r_[begins, len(data)])
        pieces = -(-sizes // longest)
        run = np.repeat(np.arange(len(begins)), pieces)
        rank = np.arange(len(run)) - (np.cumsum(pieces) - pieces)[run]
        starts = begins[run] + rank * sizes[run] // pieces[run]
        lengths = np.diff(np.r_[starts, len(data)])
        speeds = np.square(data.point[:, 1:n:2] / reach(system)[1:n:2])
        speed = np.sqrt(np.add.reduceat(speeds, starts).max(axis=1) / lengths)
        return cls(
            data,
            first,
            *_changes(system, data, first),
            _directions(system, data, first),
            starts,
            lengths,
            np.searchsorted(_BAND_EDGES, speed),
        )

    def __len__(self) -> int:
        return int(self.lengths.sum())

    def select(self, segments: Array | slice) -> "Runs":
        """Only some of the segments."""
        return replace(
            self,
            starts=self.starts[segments],
            lengths=self.lengths[segments],
            bands=self.bands[segments],
        )

    def single(self, row: int) -> "Runs":
        """One transition as a segment."""
        band = self.bands[np.searchsorted(self.starts, row, "right") - 1]
        return replace(self, starts=np.array([row]), lengths=np.ones(1, int), bands=band[None])

    def sample(self, most: int) -> "Runs":
        """About `most` transitions, spread over time. A long rest does not crowd out motion."""
        sizes = np.bincount(self.bands, self.lengths, len(BUDGETS))
        chosen, left = [], float(most)
        for rank, band in enumerate(np.argsort(sizes)):
            share = min(sizes[band], left / (len(sizes) - rank))
            own, left = np.flatnonzero(self.bands == band), left - share
            count = int(np.ceil(len(own) * share / max(sizes[band], 1)))
            chosen.append(own[np.linspace(len(own) - 1, 0, count).round().astype(int)])
        return self.select(np.unique(np.concatenate(chosen)))

    def transitions(self) -> Transitions:
        """Those in the segments, in their order."""
        rows, present = self.rows()
        return self.data[np.sort(rows[present])]

    def rows(self) -> tuple[Array, Array]:
        """Each step's transition, (steps, segments), and whether its segment has that step."""
        steps = np.arange(self.lengths.max())[:, None]
        return self.starts + np.minimum(steps, self.lengths - 1), steps < self.lengths


def _changes(system: System, data: Transitions, first: Array) -> tuple[Array, Array]:
    dynamics = system.family.dynamics
    c, m = dynamics.continuous, dynamics.inputs
    oldest = data.point[:, c : c + m]
    if dynamics.switch < dynamics.period:
        return data.point[:, c + m : c + 2 * m] - oldest, np.zeros_like(oldest)
    change = (oldest - np.roll(oldest, 1, axis=0)) * ~first[:, None]
    return change, (oldest - system.backup.rest_input) * first[:, None]


def _seeming_speed(system: System) -> Array:
    """Per input, what an old reading of a held joint can gain on being moved to its tick.

    That move knows nothing of the friction that holds the joint.
    """
    family = system.family
    step = family.dynamics.linearise(system.backup.home[family.held], family.middle)
    effects = step.sensitivity[2 * family.driven + 1, family.forces].diagonal()
    change = np.abs(effects) * family.radius[family.forces]
    return np.asarray(change * system.timing.max_age / system.prior.period)


def _directions(system: System, data: Transitions, first: Array) -> Array:
    """From the readings alone, so that a wrong model cannot talk itself into a direction."""
    noise, position = system.noise, 2 * system.family.driven
    velocity, deviation = position + 1, np.sqrt(noise.variance)
    creep = _CREEP * reach(system)[velocity]
    before, after = data.point[:, velocity], data.following[:, velocity]
    excess = np.minimum(abs(before), abs(after)) - _SURELY * deviation[velocity] - creep
    by_velocity = np.sign(after) * (before * after > 0) * (excess > 0)

    moved = data.following[:, position] - data.point[:, position]
    earlier = np.roll(moved, 1, axis=0) * ~first[:, None]
    later = np.roll(moved * ~first[:, None], -1, axis=0)
    sign = np.sign(earlier + moved + later)
    least = _SURELY * 2**0.5 * deviation[position] + creep * system.prior.period
    # A velocity signal may be much noisier than declared, so the positions must bear it out.
    by_velocity *= by_velocity * moved + least > abs(before + after) / 4 * system.prior.period
    steady = np.minimum(sign * earlier, np.minimum(sign * moved, sign * later)) > 0
    clear = np.minimum(abs(earlier + moved), abs(moved + later)) > least
    by_position = sign * steady * clear
    by_velocity *= (excess > _seeming_speed(system)) | (by_velocity == by_position)
    return np.where(noise.direct[velocity], by_velocity, by_position)


def delayed(system: System, data: Transitions, periods: int, skipped: int) -> Transitions:
    """Had every command acted some whole periods later, without the first few of each run."""
    c, n = system.family.dynamics.continuous, system.prior.outputs
    first = np.r_[True, (data.following[:-1] != data.point[1:, :n]).any(axis=1)]
    index = np.arange(len(data))
    kept = index[index - np.maximum.accumulate(index * first) >= skipped]
    point = np.hstack([data.point[kept, :c], data.point[kept - periods, c:]])
    return replace(data[kept], point=point, slip=data.slip[kept - periods])
