"""Judges a safe set on runs from its boundary."""

from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array
from ..safe_set import SafeSet
from .draws import Runs, draw_plants, draw_runs, slowest_plants
from .loop import BackupLoop, too_slow
from .simulation import Outcomes, simulate

_RUNS = 12_000
# A plant with long equations gets fewer runs: about this many operations of its rate, in all.
_OPERATIONS = 1.5e9
_LEAST_RUNS = 1200
#: This many runs more are on the slowest corners that can be found.
SLOWEST_RUNS = 16
# A run has come to rest if it ends slower than this share of the set's speeds.
_CALM = 0.5
# A start on a limit may be beyond it by rounding.
_ROUNDING = 1e-9


class Verdict(NamedTuple):
    """Runs and how they went. The peaks count from the limits less the margin.

    Attributes:
        lost: Which runs fell, did not come to rest, or have a plant that is unstable there.
    """

    runs: Runs
    outcomes: Outcomes
    lost: Array

    @property
    def failed(self) -> Array:
        """Which runs were lost, or broke a limit."""
        return np.asarray(self.lost | (self.outcomes.peaks > _ROUNDING).any(axis=1))


def run_count(loop: BackupLoop) -> int:
    """How many independent runs accept a set."""
    dynamics = loop.backup.family.dynamics
    work = loop.settling_steps * len(dynamics.rate.steps) * 4 * (1 + dynamics.pieces[:, 1].sum())
    return int(np.clip(_OPERATIONS / work, _LEAST_RUNS, _RUNS))


def judge(loop: BackupLoop, safe_set: SafeSet, runs: Runs, margin: float = 0.0) -> Verdict:
    """Simulate runs. Each must keep half of the margin to every limit."""
    outcomes, n = simulate(loop, runs), len(loop.noise.source)
    centre, half = safe_set.extent.mean(axis=0)[:n], np.ptp(safe_set.extent, axis=0)[:n] / 2
    near = (np.abs(outcomes.finals - centre) <= half * np.tile([2.0, _CALM], n // 2)).all(axis=1)
    lost = ~near | ~(outcomes.peaks.max(axis=1) <= 1) | too_slow(runs.poles)
    return Verdict(runs, outcomes._replace(peaks=outcomes.peaks + margin / 2), lost)


def beyond(loop: BackupLoop, starts: Array, rests: Array, margin: float) -> Array:
    """Each start a margin further from its rest point, but not into the margin before a limit."""
    n, centres = len(loop.noise.source), loop.backup.state_at(rests)
    errors = starts - centres
    room = np.maximum(-loop.watched.excess(starts[:, :n]) - margin, 0.0)
    approach = errors[:, :n] @ loop.watched.normals.T
    shares = np.where(approach > 0, room / np.maximum(approach, TINY), margin)
    return np.asarray(starts + shares.min(axis=1, initial=margin)[:, None] * errors)


def verify(
    loop: BackupLoop,
    safe_set: SafeSet,
    rng: np.random.Generator,
    margin: float = 0.0,
    count: int | None = None,
) -> Verdict:
    """`count` independent runs from all over the boundary, after those on the slowest corners."""
    starts, rests = safe_set.sample(rng, SLOWEST_RUNS + (count or run_count(loop)))
    plants, first = draw_plants(loop, len(starts), rng), slice(SLOWEST_RUNS)
    plants[first] = slowest_plants(loop, rests[first], plants[first])[0]
    runs = draw_runs(loop, beyond(loop, starts, rests, margin), rests, rng, plants)
    return judge(loop, safe_set, runs, margin)
