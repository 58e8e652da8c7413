"""Searches the safe set's boundary for a start from which the backup policy breaks a limit."""

import numpy as np

from ...core.arrays import Array
from ...plants.loader import Plant
from .backup_runs import BackupRuns, Cases, steps_to_shrink
from .breeding import breed, draw_cases
from .judge import limits_of
from .record import Record

_DURING = "a run of the backup policy from the safe set's boundary"
_DRAWN, _CLIMBERS, _GENERATIONS = 1500, 150, 20
# A run lasts until an offset has shrunk by this factor. What comes later is left to the holds.
_SHRINKAGE = 10
# A start counts as at least this far from each limit, as a share of the setpoint's distance.
_LEAST_ROOM = 0.05


def search_starts(plant: Plant, record: Record, rng: np.random.Generator) -> Cases:
    """Let the worst of many runs climb, each towards one limit. Returns the worst for each."""
    drawn = draw_cases(plant, rng, _DRAWN)
    dangers, safe = _dangers(plant, drawn, record, rng)
    count = dangers.shape[1]
    ranks = np.argsort(-dangers, axis=0)[: max(_CLIMBERS // count, 1)]
    limits = np.tile(np.arange(count), len(ranks))
    climbers, heights = drawn.rows(ranks.ravel()), dangers[ranks.ravel(), limits]
    each = np.arange(len(limits))
    for _ in range(_GENERATIONS):
        if not safe:
            break
        strangers = drawn.rows(rng.integers(_DRAWN, size=len(limits)))
        children = breed(plant.system, climbers, strangers, rng)
        dangers, safe = _dangers(plant, children, record, rng)
        # A child replaces only its own parent, so that no one peak draws in all climbers.
        higher = dangers[each, limits] > heights
        climbers = climbers.joined(children).rows(each + len(each) * higher)
        heights = np.where(higher, dangers[each, limits], heights)
    return climbers.rows(heights.reshape(-1, count).argmax(axis=0) * count + np.arange(count))


def _dangers(
    plant: Plant, cases: Cases, record: Record, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Each run's excess over each limit, and whether all are kept.

    It is a share of the room at the start. Otherwise the worst runs would be those that begin next
    to a limit, and only move away from it.
    """
    runs = BackupRuns(plant, cases, rng)
    room = np.maximum(-limits_of(plant.system).excess(runs.true.state), 0.0) + _LEAST_ROOM
    runs.run(steps_to_shrink(plant.system, _SHRINKAGE))
    return runs.peaks / room, runs.close(record, _DURING)
