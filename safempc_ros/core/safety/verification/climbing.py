"""Runs that look for the worst.

A set may fail only near one vertex, at one rest point and one corner, which draws rarely meet.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..safe_set import SafeSet
from .ascent import peak_slopes
from .draws import (
    PUSH_STEPS,
    PUSHED_ROW,
    Runs,
    at_rest,
    draw_plants,
    draw_runs,
    pushed_towards,
    taking_after,
)
from .loop import BackupLoop
from .simulation import Outcomes, overshoots

# A child takes each parameter and habit from a stranger with this chance.
_MUTATION = 0.15
# Its rest point and its start move by up to this share of the set, and by at least this of that.
_STRIDE, _LEAST_STRIDE = 0.3, 1 / 30
# A run counts as at least this far from each limit, as a share of the setpoint's distance.
_LEAST_ROOM = 0.05
# Slopes take a short run for each state. On average a climber gets at most so many of those.
_PROBES = 3


class Climbers(NamedTuple):
    """Runs that each make for one limit.

    Attributes:
        limits: A row of `BackupLoop.watched`, or one more for `Outcomes.demands`. No limit warns of
            a fall, but one begins with an input that is cut.
        heights: The peak there as a share of the room at the start or the rest point. A run that
            starts or ends next to a limit has a high peak, and may never overshoot at all.
        steps: The steps until that peak.
    """

    runs: Runs
    limits: Array
    heights: Array
    steps: Array

    @classmethod
    def best_of(cls, loop: BackupLoop, runs: Runs, outcomes: Outcomes, each: int) -> "Climbers":
        """So many for each limit."""
        heights = _heights(loop, runs, outcomes)
        best = np.argsort(-heights, axis=0)[:each]
        chosen = best.ravel(), np.tile(np.arange(heights.shape[1]), len(best))
        return cls(runs[chosen[0]], chosen[1], heights[chosen], _peak_steps(outcomes)[chosen])

    def after(self, loop: BackupLoop, children: Runs, outcomes: Outcomes) -> "Climbers":
        """A child replaces only its own parent, so that no one peak draws in all climbers."""
        own = np.arange(len(children)), self.limits
        heights = _heights(loop, children, outcomes)[own]
        higher = heights > self.heights
        return Climbers(
            self.runs.joined(children)[own[0] + len(children) * higher],
            self.limits,
            np.where(higher, heights, self.heights),
            np.where(higher, _peak_steps(outcomes)[own], self.steps),
        )

    def children(self, loop: BackupLoop, safe_set: SafeSet, rng: np.random.Generator) -> Runs:
        """For each a run like it. It starts up its parent's slope, near it, or is aimed anew."""
        backup, parents, count = loop.backup, self.runs, len(self.runs)

        def strides() -> Array:
            return np.asarray(_STRIDE * _LEAST_STRIDE ** rng.random((count, 1)))

        def mixed(own: Array, other: Array) -> Array:
            return np.where(rng.random(own.shape) < _MUTATION, other, own)

        ends, positions = safe_set.extent[:, backup.free], parents.rests[:, backup.free]
        moves = strides() * np.ptp(ends, axis=0) * rng.standard_normal(positions.shape)
        rests = safe_set.edges(np.clip(positions + moves, *ends))
        plants = mixed(parents.parameters, draw_plants(loop, count, rng))
        offsets = parents.starts - backup.state_at(parents.rests)
        starts = safe_set.boundary_near(rng, rests, offsets, 2 * strides())
        at_limit = self.limits < len(loop.watched.limits)
        chance = min(0.5, _PROBES / (offsets.shape[1] + 1))
        uphill = (rng.random(count) < chance) & (self.steps > 0)
        if uphill.any():
            # Far from rest, the linearised plant points elsewhere.
            peaks = parents[uphill], self.limits[uphill], self.steps[uphill]
            slopes = peak_slopes(loop, safe_set, *peaks, probed=np.zeros(0, int))[0]
            starts[uphill] = safe_set.furthest_along(rests[uphill], slopes)
        anew = (rng.random(count) < 0.5) & at_limit & ~uphill
        steps = np.ceil(self.steps.clip(1) * rng.uniform(0.6, 1.4, count))
        aims = rests[anew], plants[anew], self.limits[anew], steps[anew]
        starts[anew] = _worst_starts(loop, safe_set, *aims)
        runs = draw_runs(loop, starts, rests, rng, plants, parents.noise)
        runs = taking_after(loop, runs, parents, mixed(parents.habits, runs.habits))
        rows = np.where(anew, self.limits, runs.habits[:, PUSHED_ROW])
        return pushed_towards(loop, runs, rows, np.where(anew, steps, runs.habits[:, PUSH_STEPS]))


def nearest_misses(
    loop: BackupLoop, runs: Runs, outcomes: Outcomes, count: int
) -> tuple[Runs, Array]:
    """About so many runs, and the row of `loop.watched` that each came near to.

    Two in three are the highest as climbers, and the others overshot to the least distance.
    """
    rows = len(loop.watched.limits)
    third = max(round(count / rows / 3), 2)
    highest = np.argsort(-_heights(loop, runs, outcomes)[:, :rows], axis=0)[: 2 * third]
    chosen = np.vstack(
        [highest, np.argsort(-overshoots(loop, runs, outcomes), axis=0)[:third]]
    ).ravel()
    return runs[chosen], np.resize(np.arange(rows), len(chosen))


def _heights(loop: BackupLoop, runs: Runs, outcomes: Outcomes) -> Array:
    n = len(loop.noise.source)
    room = -np.maximum(*(loop.watched.excess(each[:, :n]) for each in (runs.starts, runs.rests)))
    peaks = outcomes.peaks / (np.maximum(room, 0.0) + _LEAST_ROOM)
    return np.column_stack([peaks, outcomes.demands])


def _peak_steps(outcomes: Outcomes) -> Array:
    return np.pad(outcomes.peak_steps, ((0, 0), (0, 1)))


def aimed_runs(
    loop: BackupLoop, safe_set: SafeSet, rng: np.random.Generator, count: int, noise: Array
) -> Runs:
    """Drawn plants and rest points, each from its worst start for a drawn limit and time."""
    rests, plants = safe_set.draw_rests(rng, count), draw_plants(loop, count, rng)
    limits = rng.integers(len(loop.watched.limits), size=count)
    steps = np.floor((loop.settling_steps / 2) ** rng.random(count))
    starts = _worst_starts(loop, safe_set, rests, plants, limits, steps)
    return pushed_towards(loop, draw_runs(loop, starts, rests, rng, plants, noise), limits, steps)


def _worst_starts(
    loop: BackupLoop, safe_set: SafeSet, rests: Array, plants: Array, limits: Array, steps: Array
) -> Array:
    """The vertices that each linearised plant takes furthest towards a limit in so many steps."""
    backup, size = loop.backup, len(loop.backup.setpoint)
    points, smooth = rests[:, backup.family.held], at_rest(loop, plants, rests)
    slopes = backup.family.dynamics.linearise(points, smooth).jacobian
    powers = slopes[:, :, :size] + slopes[:, :, size:] @ backup.gain_at(rests)
    directions, steps = loop.watched.embed(size).normals[limits, None], steps.astype(int)
    while steps.any():
        directions = np.where(steps[:, None, None] % 2, directions @ powers, directions)
        powers, steps = powers @ powers, steps // 2
    return safe_set.furthest_along(rests, np.nan_to_num(directions[:, 0]))
