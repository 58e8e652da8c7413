"""Moves runs up the measured slopes of their peaks, in start, rest point and plant at once.

A set that is far from linear may fail only at one tip, where all three are at their worst. A run
that has two of them right looks harmless, so no choice among finished runs leads there.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..safe_set import SafeSet
from .draws import Runs, draw_runs, moved
from .loop import BackupLoop
from .simulation import simulate

_MOVES = 3
# Probes differ by these shares of the set, or of a parameter's range.
_START_DIFFERENCE, _PLANT_DIFFERENCE = 0.01, 0.25
# One move probes at most so many parameters.
_MOST_PARAMETERS = 8
# A probe lasts this many times as long as its run took to peak.
_LINGER = 1.2


def ascended_runs(
    loop: BackupLoop, safe_set: SafeSet, rng: np.random.Generator, count: int, noise: Array
) -> Runs:
    """Drawn runs, each moved towards a limit that it overshoots to. The highest `count` of all."""
    drawn = draw_runs(loop, *safe_set.sample(rng, count), rng, noise=noise)
    runs = replace(drawn, swapped=drawn.parameters).lasting(max(loop.settling_steps // 2, 1))
    outcomes, every, heights = simulate(loop, runs), runs[:0], np.zeros(0)
    limits = (rng.random(outcomes.peaks.shape) * (outcomes.peak_steps > 0)).argmax(axis=1)
    for _ in range(_MOVES):
        steps = outcomes.peak_steps[np.arange(count), limits]
        runs = _moved_uphill(loop, safe_set, runs, limits, steps, rng)
        outcomes = simulate(loop, runs)
        overshoots = np.where(outcomes.peak_steps > 0, outcomes.peaks, -np.inf).max(axis=1)
        every, heights = every.joined(runs), np.append(heights, overshoots)
    best = every[np.argsort(-heights)[:count]]
    return moved(loop, best, best.rests, best.starts - loop.backup.state_at(best.rests), rng)


def _moved_uphill(
    loop: BackupLoop,
    safe_set: SafeSet,
    runs: Runs,
    limits: Array,
    steps: Array,
    rng: np.random.Generator,
) -> Runs:
    """Each run at the corner, and at the vertex of the set, that its slopes point to."""
    backup, family = loop.backup, loop.backup.family
    probed = rng.permutation(np.flatnonzero(family.radius[: family.forces.start]))
    probed = probed[:_MOST_PARAMETERS]
    in_start, in_plant = peak_slopes(loop, safe_set, runs, limits, _LINGER * steps + 1, probed)
    plants = runs.parameters.copy()
    plants[:, probed] = np.where(in_plant > 0, family.upper[probed], family.lower[probed])
    # A rest point is taken to carry its whole run along with it.
    in_rest = loop.watched.embed(len(backup.home)).normals[limits]
    rests = safe_set.rests_furthest_along(runs.rests, in_start, in_rest)
    starts = safe_set.furthest_along(rests, in_start)
    return replace(
        runs,
        starts=starts,
        observed=starts + runs.observed - runs.starts,
        rests=rests,
        gains=backup.gain_at(rests),
        parameters=plants,
        swapped=plants,
    )


def peak_slopes(
    loop: BackupLoop, safe_set: SafeSet, runs: Runs, limits: Array, steps: Array, probed: Array
) -> tuple[Array, Array]:
    """Of each run's peak at one limit within some steps: in its start, and in some parameters."""
    family, size = loop.backup.family, runs.starts.shape[1]
    # Towards the middle, since the equations need not be defined beyond a range.
    inwards = np.where(runs.parameters > family.middle, -2, 2) * family.radius * _PLANT_DIFFERENCE
    in_start = np.tile(_START_DIFFERENCE * np.ptp(safe_set.extent, axis=0), (len(runs), 1))
    differences = np.hstack([in_start, inwards])
    columns = np.append(np.arange(size), size + probed)
    chosen = np.eye(differences.shape[1])[columns]
    moves = np.vstack(differences[:, None] * np.vstack([0 * chosen[0], chosen]))
    owners = np.arange(len(runs)).repeat(1 + len(columns))
    each = runs[owners]
    probes = replace(
        each,
        starts=each.starts + moves[:, :size],
        observed=each.observed + moves[:, :size],
        parameters=each.parameters + moves[:, size:],
        swapped=each.swapped + moves[:, size:],
        steps=steps[owners].astype(int) + 1,
    )
    peaks = simulate(loop, probes).peaks[np.arange(len(owners)), limits[owners]]
    peaks = peaks.clip(max=1.0).reshape(len(runs), -1)
    slopes = (peaks[:, 1:] - peaks[:, :1]) / differences[:, columns]
    return slopes[:, :size], slopes[:, size:]
