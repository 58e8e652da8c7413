"""How far noise and wrong parameters move a plant from its rest point, and the room for that."""

from functools import cache

import numpy as np

from ...errors import SafeMpcError
from ..arrays import Array
from ..safety.certificate import MARGIN
from ..safety.safe_set import SafeSet
from ..safety.verification.draws import (
    PUSH_STEPS,
    PUSHED_ROW,
    Runs,
    draw_runs,
    moved,
    pushed_towards,
)
from ..safety.verification.loop import BackupLoop
from ..safety.verification.simulation import Outcomes, simulate
from ..safety.verification.verdict import clearances, judge, run_count
from .rows import Rows, input_limits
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
# The share of the rest points that count as nearest to a limit.
_NEAREST = 0.3


def set_offsets(loop: BackupLoop, rows: Rows, rng: np.random.Generator, lenient: bool) -> None:
    """Set the `offsets` and `ramps` of the rows, and end their travel before greedy rest points.

    With `lenient`, an input limit's offset is only for the rest points that are nearest to it.
    """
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
    rooms = (rows.room(runs.rests) + rows.offsets)[modest, : len(own)]
    needed = offsets[modest]
    if lenient:
        inputs = input_limits(loop)
        far = rooms[:, inputs] > np.quantile(rooms[:, inputs], _NEAREST, axis=0) + _LEAST_OFFSET
        needed[:, inputs], own[inputs] = np.where(far, 0.0, needed[:, inputs]), _LEAST_OFFSET
    rows.offsets[: len(own)], kept = _least_offsets_for(needed, rooms, own)
    _set_ramps(loop, rows, runs[modest][kept])


def _least_offsets_for(needed: Array, rooms: Array, own: Array) -> tuple[Array, Array]:
    """Offsets that suffice for the rest points that they leave in the set, and which those are.

    Each run `needed` so much of each limit, and its rest point had so much room. A rest point near
    a limit may need more than it has, and then the offset need only keep it out.
    """
    order = np.argsort(-rooms, axis=0)
    inner = np.maximum.accumulate(np.take_along_axis(needed, order, axis=0), axis=0)
    next_room = np.pad(np.take_along_axis(rooms, order, axis=0)[1:], ((0, 1), (0, 0)))
    enough = np.maximum(np.maximum(inner, next_room).min(axis=0), own)
    kept = (rooms > enough).all(axis=1) | (needed <= enough).all(axis=1)
    # One that another limit keeps out no longer counts for this one.
    keeps_out = (rooms <= enough) & (needed > enough)
    return np.where(
        keeps_out.any(axis=0), enough, np.maximum(needed[kept].max(axis=0, initial=0.0), own)
    ), kept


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


def _strayed(loop: BackupLoop, rows: Rows, runs: Runs, outcomes: Outcomes) -> Array:
    """How much nearer each run came to the constraints and the input limits than it began."""
    n, on_inputs = (
        len(loop.noise.source),
        rows.normals[input_limits(loop), -len(loop.backup.gain) :],
    )
    pushed = (outcomes.mean_inputs - runs.rests[:, n:]) @ on_inputs.T
    return np.hstack([outcomes.peaks - loop.watched.excess(runs.starts[:, :n]), pushed])


def _needed(loop: BackupLoop, rows: Rows, runs: Runs, outcomes: Outcomes) -> Array:
    least = np.append(_least_offsets(loop), np.full(len(loop.backup.limits.limits), _LEAST_OFFSET))
    return np.asarray(np.maximum(_HEADROOM * _strayed(loop, rows, runs, outcomes), 0) + least)


def _offsets(loop: BackupLoop, rows: Rows, runs: Runs) -> Array:
    """What each run needs on the constraints and the input limits. Infinite if it is not held."""
    _, outcomes, lost = judge(loop, rows.safe_set(), runs)
    inputs = input_limits(loop)
    room = (rows.room(runs.rests) + rows.offsets)[:, inputs]
    strained = (_strayed(loop, rows, runs, outcomes)[:, inputs] > room - 1 + _STRAINED).any(axis=1)
    return np.where((lost | strained)[:, None], np.inf, _needed(loop, rows, runs, outcomes))


def _nudges(safe_set: SafeSet, count: int, rng: np.random.Generator) -> Array:
    """Errors on the boundary of the set around the setpoint."""
    backup, half = safe_set.backup, np.ptp(safe_set.extent, axis=0) / 2
    rays = half * rng.standard_normal((count, len(half)))
    facets = safe_set.towards(backup.home).relative_to(backup.setpoint).normals
    return np.asarray(rays / np.abs(rays @ facets.T).max(axis=1, keepdims=True))


def _set_ramps(loop: BackupLoop, rows: Rows, runs: Runs) -> None:
    """Wandering builds up over time, so a plant may be nearer to a limit than its rest point."""
    times = np.unique(np.geomspace(1, loop.settling_steps / 2, _RAMP_TIMES).astype(int))
    pushes, sooner = runs.habits[:, [PUSHED_ROW, PUSH_STEPS]].T, []

    @cache
    def after(steps: int) -> Outcomes:
        pushed = pushed_towards(loop, runs, pushes[0], pushes[1].clip(max=steps))
        return simulate(loop, pushed.lasting(steps))

    for steps in times:
        # An input's mean is taken over the last quarter.
        outcomes = after(steps)._replace(mean_inputs=after(max(steps, 4)).mean_inputs)
        sooner.append(_needed(loop, rows, runs, outcomes).max(axis=0))
    for owner, needed in enumerate(np.maximum.accumulate(sooner).T):
        steps = np.arange(rows.ramps.shape[1]) * 1.2 + 1
        rows.ramps[owner] = np.interp(
            steps, times, np.minimum(needed / rows.offsets[owner], 1), right=1
        )
