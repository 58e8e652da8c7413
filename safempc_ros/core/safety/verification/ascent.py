"""Moves runs up the measured slopes of their peaks, in start, rest point and plant at once.

A set that is far from linear may fail only at one tip, where all three are at their worst. Draws
come near it, but hardly ever hit it.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from ...arrays import Array
from ..safe_set import SafeSet
from .draws import Runs, moved
from .loop import BackupLoop
from .simulation import simulate

_MOVES = 4
# A move tries these shares of the way to a vertex, since along a facet the top often lies between.
_STRIDES = (1.0, 0.5, 0.2)
# Probes differ by these shares of the set, or of a parameter's range.
_START_DIFFERENCE, _PLANT_DIFFERENCE = 0.01, 0.25
# One move probes at most so many parameters.
_MOST_PARAMETERS = 8
# A probe lasts this many times as long as its run took to peak.
_LINGER = 1.2


def ascended_runs(
    loop: BackupLoop, safe_set: SafeSet, runs: Runs, limits: Array, rng: np.random.Generator
) -> Runs:
    """Each run, moved to where it overshoots further towards its own row of `loop.watched`."""
    runs = replace(runs, swapped=runs.parameters).lasting(max(loop.settling_steps // 2, 1))
    # Those that were tried with a margin began beyond the set.
    runs, each = _part_way(safe_set, runs, runs, 0.0), np.arange(len(runs))
    steps = simulate(loop, runs).peak_steps[each, limits]
    for _ in range(_MOVES):
        aims = _aims(loop, safe_set, runs, limits, steps, rng)
        tried = reduce(Runs.joined, (_part_way(safe_set, runs, aims, s) for s in _STRIDES), runs)
        outcomes, own = (
            simulate(loop, tried),
            (np.arange(len(tried)), np.resize(limits, len(tried))),
        )
        overshoots = np.where(outcomes.peak_steps > 0, outcomes.peaks, -np.inf)[own]
        best = overshoots.reshape(-1, len(runs)).argmax(axis=0) * len(runs) + each
        runs, steps = tried[best], outcomes.peak_steps[own][best]
    return moved(loop, runs, runs.rests, runs.starts - loop.backup.state_at(runs.rests), rng)


def _part_way(safe_set: SafeSet, runs: Runs, aims: Runs, share: float) -> Runs:
    """The plants of `aims`, from the boundary at a share of the way to their starts and rests."""
    backup = safe_set.backup
    own, aimed = (each.starts - backup.state_at(each.rests) for each in (runs, aims))
    rests = safe_set.edges((runs.rests + share * (aims.rests - runs.rests))[:, backup.free])
    starts = safe_set.boundary_along(rests, own + share * (aimed - own))
    observed = starts + runs.observed - runs.starts
    return replace(aims, starts=starts, observed=observed, rests=rests, gains=backup.gain_at(rests))


def _aims(
    loop: BackupLoop,
    safe_set: SafeSet,
    runs: Runs,
    limits: Array,
    steps: Array,
    rng: np.random.Generator,
) -> Runs:
    """The corners, rest points and vertices that the runs' slopes point to, for `_part_way`."""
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
    return replace(runs, starts=starts, rests=rests, parameters=plants, swapped=plants)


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
