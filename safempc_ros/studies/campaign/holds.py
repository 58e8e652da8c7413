"""Holds the slowest plants and the hardest starts on the backup policy for minutes."""

import math

import numpy as np

from ...core.arrays import Array
from ...plants.loader import Plant
from .backup_runs import BackupRuns, Cases, steps_to_shrink
from .breeding import breed, draw_cases
from .record import Record

_DURING = "a long hold on the backup policy"
_TRIED, _GENERATIONS, _SLOWEST = 64, 3, 6
# A hold is watched in windows of at least so many seconds. It gets more of them while it grows.
_WINDOW, _FEWEST_WINDOWS, _MOST_WINDOWS = 20.0, 6, 30
# A swing counts from this share of the safe set's extent.
_LEAST_SWING = 0.05
# Noise hardly ever makes a swing grow in so many windows in a row, and by this factor in all.
_GROWING_WINDOWS, _GROWTH = 5, 1.5
# A plant has fallen once it is this many extents from its rest point.
_FALLEN = 2.0


def _extent(plant: Plant) -> Array:
    return np.asarray(np.ptp(plant.system.terminal.extent, axis=0)[: plant.system.prior.outputs])


def _swings(plant: Plant, states: Array) -> Array:
    """How far each run's states spread, as a share of the safe set's extent."""
    return np.asarray((np.ptp(states, axis=0) / _extent(plant)).max(axis=1))


def slowest_cases(plant: Plant, record: Record, rng: np.random.Generator) -> Cases:
    """Breed the runs that still move most once the typical plant has settled."""
    steps = steps_to_shrink(plant.system, 100)
    cases = draw_cases(plant, rng, _TRIED)
    strangers = cases
    for _ in range(_GENERATIONS):
        runs = BackupRuns(plant, cases, rng)
        states = runs.run(2 * steps)
        slowest = cases.rows(np.argsort(-_swings(plant, states[len(states) // 2 :]))[:_SLOWEST])
        if not runs.close(record, _DURING):
            break
        parents = slowest.rows(np.arange(_TRIED) % _SLOWEST)
        cases = slowest.joined(
            breed(plant.system, parents, strangers.rows(rng.permutation(_TRIED)), rng)
        )
    return slowest


def hold(plant: Plant, cases: Cases, record: Record, rng: np.random.Generator) -> None:
    """A broken limit is a finding. So is a fall or a growing swing that no limit forbids yet."""
    period, runs, swings = plant.system.prior.period, BackupRuns(plant, cases, rng), list[Array]()
    steps = max(math.ceil(_WINDOW / period), steps_to_shrink(plant.system, 10))
    rests = cases.rests[:, : plant.system.prior.outputs]
    while len(swings) < _FEWEST_WINDOWS or (len(swings) < _MOST_WINDOWS and _grew(swings, 2).any()):
        states = runs.run(steps)
        if len(states) < steps:
            break
        swings.append(_swings(plant, states))
        when = f"after {runs.steps * period:.0f} s"
        fallen = ~(np.abs(states[-1] - rests) <= _FALLEN * _extent(plant)).all(axis=1)
        for run in np.flatnonzero(fallen).tolist():
            runs.find(record, run, "falls", _DURING, f"the plant is far from rest {when}")
        growing = _grew(swings, _GROWING_WINDOWS, _GROWTH)
        for run in np.flatnonzero(growing).tolist():
            detail = f"the swing has grown to {swings[-1][run]:.0%} of the safe set {when}"
            runs.find(record, run, "growing_oscillations", _DURING, detail)
        if fallen.any() or growing.any():
            break
    record.counts["holds"] += len(rests)
    record.counts["held_seconds"] += round(len(rests) * runs.steps * period)
    runs.close(record, _DURING)


def _grew(swings: list[Array], windows: int, factor: float = 1.0) -> Array:
    """Whose swing counts, and grew in each of the last windows and by a factor over all of them."""
    last = np.array(swings[-windows - 1 :])
    steadily = (np.diff(last, axis=0) > 0).sum(axis=0) == windows
    return np.asarray(steadily & (last[-1] > np.maximum(factor * last[0], _LEAST_SWING)))
