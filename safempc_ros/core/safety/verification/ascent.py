"""Moves runs up the measured slopes of their peaks, in start, rest point and plant at once.

A set that is far from linear may fail only at one tip, where all three are at their worst. Draws
come near it, but hardly ever hit it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from ...arrays import Array
from ..backup import Backup
from ..safe_set import SafeSet
from .draws import Runs, moved
from .loop import BackupLoop
from .simulation import overshoots, simulate

_MOVES = 6
# A move tries these shares of the way to a vertex, since along a facet the top often lies between.
_STRIDES = (1.0, 0.5, 0.2)
# It also shifts the rest point, by up to this share of its travel and by at least this of that.
_SHIFT, _LEAST_SHIFT = 0.08, 0.2
# What it tries lasts twice as long as the run took to peak, and so many steps more.
_LEAST_STEPS = 4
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
    backup, longest, each = loop.backup, max(loop.settling_steps // 2, 1), np.arange(len(runs))
    runs = replace(runs, swapped=runs.parameters).lasting(longest)
    # Those that were tried with a margin began beyond the set.
    runs = _placed(safe_set, runs, runs.rests[:, backup.free], _errors(backup, runs))
    steps = simulate(loop, runs).peak_steps[each, limits]
    going = each
    for _ in range(_MOVES):
        runs = replace(runs, steps=np.minimum(2 * steps.astype(int) + _LEAST_STEPS, longest))
        uphill = list(_uphill(loop, safe_set, runs[going], limits[going], steps[going], rng))
        shifted = list(_shifted(safe_set, runs, rng))
        tried = reduce(Runs.joined, [runs, *uphill, *shifted])
        owners = np.concatenate([each, *[going] * len(uphill), *[each] * len(shifted)])
        outcomes, own = simulate(loop, tried), (np.arange(len(tried)), limits[owners])
        order = np.lexsort((-overshoots(loop, tried, outcomes)[own], owners))
        best = order[np.searchsorted(owners[order], each)]
        runs, steps = tried[best], outcomes.peak_steps[own][best]
        # One that stayed would only find the same slopes again, unless others are probed.
        if len(loop.plants.box.ranged) <= _MOST_PARAMETERS:
            going = np.flatnonzero(best != each)
    return moved(loop, runs, runs.rests, _errors(backup, runs), rng)


def _errors(backup: Backup, runs: Runs) -> Array:
    return np.asarray(runs.starts - backup.state_at(runs.rests))


def _placed(safe_set: SafeSet, runs: Runs, positions: Array, errors: Array) -> Runs:
    """The runs with rest points at other positions, from the boundary along other errors."""
    rests = safe_set.edges(positions)
    starts, gains = safe_set.boundary_along(rests, errors), safe_set.backup.gain_at(rests)
    observed = starts + runs.observed - runs.starts
    return replace(runs, starts=starts, observed=observed, rests=rests, gains=gains)


def _shifted(safe_set: SafeSet, runs: Runs, rng: np.random.Generator) -> Iterator[Runs]:
    """The same runs in poses nearby. No slope of the start tells where an arm is worst."""
    backup, ends = safe_set.backup, safe_set.extent[:, safe_set.backup.free]
    errors = _errors(backup, runs)
    for _ in backup.free:
        sizes = _SHIFT * _LEAST_SHIFT ** rng.random((len(runs), 1)) * np.ptp(ends, axis=0)
        positions = runs.rests[:, backup.free] + sizes * rng.standard_normal(sizes.shape)
        yield _placed(safe_set, runs, np.clip(positions, *ends), errors)


def _uphill(
    loop: BackupLoop,
    safe_set: SafeSet,
    runs: Runs,
    limits: Array,
    steps: Array,
    rng: np.random.Generator,
) -> Iterator[Runs]:
    """At the corners that their slopes point to, on the way to such rest points and vertices."""
    backup, family = loop.backup, loop.plants.box
    probed = rng.permutation(family.ranged)[:_MOST_PARAMETERS]
    if not len(runs):
        return
    in_start, in_plant = peak_slopes(loop, safe_set, runs, limits, _LINGER * steps + 1, probed)
    plants = runs.parameters.copy()
    plants[:, probed] = np.where(in_plant > 0, family.upper[probed], family.lower[probed])
    # A rest point is taken to carry its whole run along with it.
    in_rest = loop.watched.embed(len(backup.home)).normals[limits]
    rests = safe_set.rests_furthest_along(runs.rests, in_start, in_rest)
    vertices = safe_set.furthest_along(rests, in_start) - backup.state_at(rests)
    cornered, errors = replace(runs, parameters=plants, swapped=plants), _errors(backup, runs)
    for share in _STRIDES:
        positions = (runs.rests + share * (rests - runs.rests))[:, backup.free]
        yield _placed(safe_set, cornered, positions, errors + share * (vertices - errors))


def peak_slopes(
    loop: BackupLoop, safe_set: SafeSet, runs: Runs, limits: Array, steps: Array, probed: Array
) -> tuple[Array, Array]:
    """Of each run's peak at one limit within some steps: in its start, and in some parameters."""
    family, size = loop.plants.box, runs.starts.shape[1]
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
