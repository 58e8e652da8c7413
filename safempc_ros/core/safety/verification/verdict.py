"""Judges a safe set on runs from its boundary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array
from ..safe_set import SafeSet
from .ascent import ascended_runs
from .climbing import Climbers, aimed_runs, nearest_misses
from .draws import Runs, draw_plants, draw_runs, slowest_plants
from .endings import final_poles, is_standing, left_alone, liveliness
from .loop import BackupLoop
from .simulation import Outcomes, simulate

_RUNS = 12_000
# A plant with long equations gets fewer runs: about this many operations of its rate, in all.
_OPERATIONS = 1.5e9
_LEAST_RUNS = 1200
#: This many runs more are on the slowest corners that can be found.
SLOWEST_RUNS = 16
# Runs that search add these shares to the independent ones, unless more of those fail than this.
_AIMED_SHARE, _ASCENDED_SHARE, _CLIMBING_SHARE, _PLAINLY_UNSAFE = 0.1, 1 / 30, 0.1, 0.02
_GENERATIONS, _LEAST_PER_LIMIT = 8, 2
# One run in so many is made again, this many times as long. Of those again that many times fewer
# are, and so on. So each round costs a sixteenth of the first runs.
_PROLONGED_ONE_IN, _LONGER = 64, 4
# A run is not made longer if its last swing is below this share of the set's speeds.
_STILL = 0.01
# A start on a limit may be beyond it by rounding.
_ROUNDING = 1e-9


class Verdict(NamedTuple):
    """Runs and how they went. The peaks count from the limits less their clearances.

    Attributes:
        lost: Which runs fell, or did not end calmly at a stable balance.
    """

    runs: Runs
    outcomes: Outcomes
    lost: Array

    @property
    def failed(self) -> Array:
        """Which runs were lost, or broke a limit."""
        return np.asarray(self.lost | (self.outcomes.peaks > _ROUNDING).any(axis=1))

    def select(self, chosen: Array) -> "Verdict":
        """Some of the runs."""
        return Verdict(self.runs[chosen], self.outcomes.select(chosen), self.lost[chosen])

    def joined(self, other: "Verdict") -> "Verdict":
        """These runs, and then another verdict's."""
        outcomes = Outcomes(*map(np.concatenate, zip(self.outcomes, other.outcomes, strict=True)))
        return Verdict(self.runs.joined(other.runs), outcomes, np.append(self.lost, other.lost))


def run_count(loop: BackupLoop) -> int:
    """How many independent runs accept a set."""
    dynamics = loop.backup.family.dynamics
    work = loop.settling_steps * len(dynamics.rate.steps) * 4 * (1 + dynamics.pieces[:, 1].sum())
    return int(np.clip(_OPERATIONS / work, _LEAST_RUNS, _RUNS))


def clearances(loop: BackupLoop, margin: float) -> Array:
    """What runs must keep to each limit. On a speed that slows every move, so it is less there."""
    on_speeds = loop.watched.normals[:, 1::2].any(axis=1)
    return np.where(on_speeds, 0.5 * margin, 1.5 * margin)


def judge(loop: BackupLoop, safe_set: SafeSet, runs: Runs, margin: float = 0.0) -> Verdict:
    """Simulate runs, each of which must keep the `clearances`."""
    outcomes = left_alone(loop, safe_set, runs, simulate(loop, runs))
    standing = is_standing(safe_set, outcomes)
    poles = runs.poles.copy()
    poles[standing] = final_poles(loop, safe_set, runs[standing], outcomes.select(standing))
    outcomes = outcomes._replace(peaks=outcomes.peaks + clearances(loop, margin))
    return Verdict(replace(runs, poles=poles), outcomes, ~standing | loop.too_slow(poles))


def _beyond(loop: BackupLoop, runs: Runs, margin: float) -> Runs:
    """Each start a margin further from its rest point, but not up to a limit's clearance."""
    n, errors = len(loop.noise.source), runs.starts - loop.backup.state_at(runs.rests)
    room = -loop.watched.excess(runs.starts[:, :n]) - clearances(loop, margin) - margin / 2
    room = np.maximum(room, 0.0)
    approach = errors[:, :n] @ loop.watched.normals.T
    shares = np.where(approach > 0, room / np.maximum(approach, TINY), margin)
    moves = shares.min(axis=1, initial=margin)[:, None] * errors
    return replace(runs, starts=runs.starts + moves, observed=runs.observed + moves)


def try_runs(loop: BackupLoop, safe_set: SafeSet, runs: Runs, margin: float) -> Verdict:
    """Judge runs from the set's boundary with a margin: beyond it, and short of the limits."""
    return judge(loop, safe_set, _beyond(loop, runs, margin), margin)


def try_drawn(
    loop: BackupLoop, safe_set: SafeSet, rng: np.random.Generator, margin: float, count: int
) -> Verdict:
    """Independent runs from all over the boundary, after a few on the slowest corners."""
    starts, rests = safe_set.sample(rng, SLOWEST_RUNS + count)
    plants, first = draw_plants(loop, len(starts), rng), slice(SLOWEST_RUNS)
    plants[first] = slowest_plants(loop, rests[first], plants[first])[0]
    return try_runs(loop, safe_set, draw_runs(loop, starts, rests, rng, plants), margin)


def _to_limits(loop: BackupLoop, verdict: Verdict, margin: float) -> tuple[Runs, Outcomes]:
    """With peaks that count from the limits themselves.

    All runs that rest beside a limit come near its clearance, and would crowd out the worst.
    """
    peaks = verdict.outcomes.peaks - clearances(loop, margin)
    return verdict.runs, verdict.outcomes._replace(peaks=peaks)


def climbers_of(loop: BackupLoop, verdict: Verdict, margin: float) -> Climbers:
    """The runs that came nearest to each limit."""
    each = int(_CLIMBING_SHARE * run_count(loop) / _GENERATIONS / len(loop.watched.limits))
    return Climbers.best_of(loop, *_to_limits(loop, verdict, margin), max(each, _LEAST_PER_LIMIT))


def searched(
    loop: BackupLoop, safe_set: SafeSet, verdict: Verdict, rng: np.random.Generator, margin: float
) -> Verdict:
    """A verdict with more runs, which look for the worst."""
    if verdict.failed.mean() > _PLAINLY_UNSAFE:
        return verdict
    if len(loop.watched.limits):
        verdict = _climbed(loop, safe_set, verdict, rng, margin)
    return _prolonged(loop, safe_set, verdict, margin)


def _prolonged(loop: BackupLoop, safe_set: SafeSet, verdict: Verdict, margin: float) -> Verdict:
    """Ever fewer and ever longer runs, from those that swung most at their end.

    Poles tell only of small swings. Friction may damp those, and leave larger ones to grow.
    """
    last, count = verdict, len(verdict.runs) // _PROLONGED_ONE_IN
    while count:
        over = last.failed | (last.runs.steps >= loop.longest_run)
        swings = np.where(over, 0.0, liveliness(safe_set, last.outcomes))
        liveliest = np.argsort(-swings)[: min(count, (swings > _STILL).sum())]
        if not len(liveliest):
            break
        runs = last.runs[liveliest]
        longer = replace(runs, steps=np.minimum(_LONGER * runs.steps, loop.longest_run))
        last = judge(loop, safe_set, longer, margin)
        verdict, count = verdict.joined(last), count // _LONGER
    return verdict


def _climbed(
    loop: BackupLoop, safe_set: SafeSet, verdict: Verdict, rng: np.random.Generator, margin: float
) -> Verdict:
    """Aimed runs, and then those that ascend and are bred from the worst so far."""
    count = run_count(loop)
    aimed = aimed_runs(loop, safe_set, rng, int(_AIMED_SHARE * count), verdict.runs.noise)
    verdict = verdict.joined(try_runs(loop, safe_set, aimed, margin))
    near = nearest_misses(loop, *_to_limits(loop, verdict, margin), int(_ASCENDED_SHARE * count))
    ascended = ascended_runs(loop, safe_set, *near, rng)
    verdict = verdict.joined(try_runs(loop, safe_set, ascended, margin))
    climbers = climbers_of(loop, verdict, margin)
    for _ in range(_GENERATIONS):
        bred = try_runs(loop, safe_set, climbers.children(loop, safe_set, rng), margin)
        climbers = climbers.after(loop, *_to_limits(loop, bred, margin))
        verdict = verdict.joined(bred)
    return verdict


def verify(
    loop: BackupLoop, safe_set: SafeSet, rng: np.random.Generator, margin: float = 0.0
) -> Verdict:
    """`run_count` independent runs, and those that look for the worst."""
    drawn = try_drawn(loop, safe_set, rng, margin, run_count(loop))
    return searched(loop, safe_set, drawn, rng, margin)
