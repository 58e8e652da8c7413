"""How far noise and wrong parameters move a plant from its rest point, and the room for that."""

import numpy as np

from ...errors import SafeMpcError
from ..arrays import Array
from ..safety.certificate import MARGIN
from ..safety.safe_set import SafeSet
from ..safety.verification.draws import Runs, draw_runs, moved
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


def set_offsets(loop: BackupLoop, rows: Rows, rng: np.random.Generator) -> None:
    """Set the `offsets` and `ramps` of the rows, and end their travel before greedy rest points."""
    for _ in range(_MOST_MEASUREMENTS):
        runs, each = _runs_at_rest(loop, rows.safe_set(), rng)
        offsets = _offsets(loop, rows, runs)
        held = np.isfinite(offsets).reshape(len(runs) // each, -1).all(axis=1).repeat(each)
        if not held[0]:
            raise SafeMpcError("the backup policy fails even close to its setpoint")
        own = offsets[:each].max(axis=0)
        most = own + (1 - _LEAST_LEFT) * np.maximum(1 - own, 0)
        modest = held & (offsets <= most).all(axis=1)
        if not (greedy := held & ~modest).any():
            break
        _end_travel(loop, rows, runs[greedy], most, rng)
    rows.offsets[: len(own)] = offsets[modest].max(axis=0)
    _set_ramps(loop, rows, runs[modest])


def _end_travel(
    loop: BackupLoop, rows: Rows, greedy: Runs, most: Array, rng: np.random.Generator
) -> None:
    errors = greedy.starts - loop.backup.state_at(greedy.rests)

    def are_modest(rests: Array) -> Array:
        offsets = _offsets(loop, rows, moved(loop, greedy, rests, errors, rng))
        return np.asarray((offsets <= most).all(axis=1))

    end_travel_before(loop.backup, rows, greedy.rests, are_modest)


def _runs_at_rest(
    loop: BackupLoop, safe_set: SafeSet, rng: np.random.Generator
) -> tuple[Runs, int]:
    """Runs from beside the setpoint and then other rest points, and how many each of them has."""
    backup, rests = loop.backup, safe_set.sample_rests(rng)
    # Those on the edge may be too far out, so each has a companion on the way there.
    nearer = backup.home + (rests - backup.home) * rng.uniform(0.6, 1, (len(rests), 1))
    rests = np.vstack([rests, safe_set.edges(nearer[1:, backup.free])])
    each = max(_RUNS_PER_REST, run_count(loop) // 8 // len(rests))
    rests = rests.repeat(each, axis=0)
    starts = backup.state_at(rests) + _NUDGE * _nudges(safe_set, len(rests), rng)
    return draw_runs(loop, starts, rests, rng), each


def _least_offsets(loop: BackupLoop) -> Array:
    """Those on the loop's constraints."""
    return clearances(loop, MARGIN) + _LEAST_OFFSET / 2


def _offsets(loop: BackupLoop, rows: Rows, runs: Runs) -> Array:
    """What each run needs on the constraints and the input limits. Infinite if it is not held."""
    backup, n = loop.backup, len(loop.noise.source)
    inputs = len(loop.constraints.limits) + np.arange(len(backup.limits.limits))
    _, outcomes, lost = judge(loop, rows.safe_set(), runs)
    strayed = outcomes.peaks - loop.watched.excess(runs.starts[:, :n])
    on_inputs = rows.normals[inputs, -len(backup.gain) :]
    pushed = (outcomes.mean_inputs - runs.rests[:, n:]) @ on_inputs.T
    strained = (pushed > rows.room(runs.rests)[:, inputs] - 1 + _STRAINED).any(axis=1)
    least = np.append(_least_offsets(loop), np.full(len(inputs), _LEAST_OFFSET))
    offsets = np.maximum(_HEADROOM * np.hstack([strayed, pushed]), 0) + least
    return np.where((lost | strained)[:, None], np.inf, offsets)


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
