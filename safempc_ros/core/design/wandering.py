"""How far noise and wrong parameters move a plant from its rest point, and the room for that."""

from typing import NamedTuple

import numpy as np

from ...errors import SafeMpcError
from ..arrays import Array
from ..safety.certificate import MARGIN
from ..safety.safe_set import SafeSet
from ..safety.verification.draws import Runs, draw_runs
from ..safety.verification.loop import BackupLoop
from ..safety.verification.simulation import simulate
from ..safety.verification.verdict import clearances, judge, run_count
from .rows import Rows
from .travel import end_travel_before

_RUNS_PER_REST, _RAMP_TIMES = 12, 8
# The runs begin this share of the way to the set's boundary.
_NUDGE = 0.02
# The wandering is allowed for with this factor, and with this share of a limit's room more.
_HEADROOM, _LEAST_OFFSET = 1.15, 0.01
# A plant that takes this share of an input's room just to stand has no rest point there.
_STRAINED = 0.97
# All rest points share one offset per limit. So one is greedy if its offset would leave the
# setpoint less than this share of the room that the setpoint's own offset does.
_LEAST_LEFT = 0.2
_MOST_MEASUREMENTS = 10


class _Wandering(NamedTuple):
    """The rest points that hold every plant, and the setpoint first.

    Attributes:
        offsets: What each needs, on the loop's constraints and then on its input limits.
        runs: Equally many from each.
    """

    rests: Array
    offsets: Array
    runs: Runs


def set_offsets(loop: BackupLoop, rows: Rows, rng: np.random.Generator) -> None:
    """Set the `offsets` and `ramps` of the rows, and end their travel before greedy rest points."""
    backup = loop.backup
    for _ in range(_MOST_MEASUREMENTS):
        rests, offsets, runs = _measure(loop, rows, rng)
        left = np.maximum(1 - offsets, 0)
        greedy = (left < _LEAST_LEFT * left[0]).any(axis=1)
        if not greedy.any():
            break
        positions = rests[greedy][:, backup.free]
        end_travel_before(rows, backup.home[backup.free], positions, np.ones(positions.shape))
    rows.offsets[: offsets.shape[1]] = offsets[~greedy].max(axis=0)
    _set_ramps(loop, rows, runs[(~greedy).repeat(len(runs) // len(rests))])


def _least_offsets(loop: BackupLoop) -> Array:
    """Those on the loop's constraints."""
    return clearances(loop, MARGIN) + _LEAST_OFFSET / 2


def _measure(loop: BackupLoop, rows: Rows, rng: np.random.Generator) -> _Wandering:
    backup, safe_set, n = loop.backup, rows.safe_set(), len(loop.noise.source)
    inputs = len(loop.constraints.limits) + np.arange(len(backup.limits.limits))
    points = safe_set.sample_rests(rng)
    # Those on the edge may be too far out, so each has a companion on the way there.
    nearer = backup.home + (points - backup.home) * rng.uniform(0.6, 1, (len(points), 1))
    points = np.vstack([points, safe_set.edges(nearer[1:, backup.free])])
    each = max(_RUNS_PER_REST, run_count(loop) // 8 // len(points))
    rests = points.repeat(each, axis=0)
    starts = backup.state_at(rests) + _NUDGE * _nudges(safe_set, len(rests), rng)
    runs = draw_runs(loop, starts, rests, rng)
    _, outcomes, lost = judge(loop, safe_set, runs)
    strayed = outcomes.peaks - loop.watched.excess(starts[:, :n])
    pushed = (outcomes.mean_inputs - rests[:, n:]) @ rows.normals[inputs, -len(backup.gain) :].T
    strained = (pushed > rows.room(rests)[:, inputs] - 1 + _STRAINED).any(axis=1)
    held = ~(lost | strained).reshape(-1, each).any(axis=1)
    if not held[0]:
        raise SafeMpcError("the backup policy fails even close to its setpoint")
    largest = np.hstack([strayed, pushed]).reshape(len(points), each, -1).max(axis=1)
    least = np.append(_least_offsets(loop), np.full(len(inputs), _LEAST_OFFSET))
    offsets = np.maximum(_HEADROOM * largest[held], 0) + least
    return _Wandering(points[held], offsets, runs[held.repeat(each)])


def _nudges(safe_set: SafeSet, count: int, rng: np.random.Generator) -> Array:
    """Errors on the boundary of the set around the setpoint."""
    backup, half = safe_set.backup, np.ptp(safe_set.extent, axis=0) / 2
    rays = half * rng.standard_normal((count, len(half)))
    facets = safe_set.towards(backup.home).relative_to(backup.setpoint).normals
    return np.asarray(rays / np.abs(rays @ facets.T).max(axis=1, keepdims=True))


def _set_ramps(loop: BackupLoop, rows: Rows, runs: Runs) -> None:
    """Wandering builds up over time, so a plant may be nearer to a limit than its rest point."""
    begun = loop.watched.excess(runs.starts[:, : len(loop.noise.source)])
    times = np.unique(np.geomspace(1, loop.settling_steps / 2, _RAMP_TIMES).astype(int))
    sooner = np.array([(simulate(loop, runs.lasting(k)).peaks - begun).max(axis=0) for k in times])
    for owner, least in enumerate(_least_offsets(loop)):
        ramp = (_HEADROOM * sooner[:, owner] + least) / rows.offsets[owner]
        rows.ramps[owner] = np.interp(
            np.arange(rows.ramps.shape[1]) * 1.2 + 1, times, np.minimum(ramp, 1), right=1
        )
