"""Turns readings and inputs into runs of transitions, each one control period long."""

import math
from itertools import pairwise

import numpy as np

from ...core.arrays import Array
from ...core.model.learned import Transitions
from ...core.safety.system import System
from .declared import Declared
from .held import Held, sane
from .log import Log

#: Readings that are further apart than this many periods give no transition.
SPARSEST = 1.05
# Ticks are a period apart until they drift this share of one from the readings or the commands.
_DRIFT = 0.25


def _nearest(times: Array, wanted: Array) -> Array:
    after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
    return np.asarray(after - (wanted - times[after - 1] <= times[after] - wanted))


def _anchors(log: Log, period: float, lateness: float) -> tuple[Array, float]:
    """The times at which a run of ticks may begin, and how far a tick may be from one."""
    inputs, times = log.inputs, log.times
    if log.usual < period / 1.5:
        if log.commanded and abs(inputs.usual / period - 1) < 0.2:
            return inputs.times + lateness, _DRIFT * period
        # In step with the input's first change, in case it is held for a period.
        changes = np.flatnonzero(np.abs(np.diff(inputs.values, axis=0)).max(axis=1, initial=0) > 0)
        held = 2 * len(changes) <= len(inputs.times)
        phase = inputs.times[changes[0] + 1] + held * lateness if len(changes) else times[0]
        phase = times[_nearest(times, np.array(phase))]
        return phase + period * np.unique(
            np.floor((times - phase) / period + 1e-3)
        ), _DRIFT * period
    return times, _DRIFT * period


def _ticks(anchors: Array, tolerance: float, period: float) -> tuple[Array, Array]:
    """All ticks, and the index of each one that the next follows by exactly a period."""
    runs, k = [], 0
    while k < len(anchors):
        count = 16
        while True:  # Doubling keeps the work linear, for long runs and for short ones.
            grid = anchors[k] + period * np.arange(count)
            off = np.abs(anchors[_nearest(anchors, grid)] - grid) > tolerance
            if off.any():
                break
            count *= 2
        runs.append(grid[: off.argmax() + 1])
        k = max(int(np.searchsorted(anchors, runs[-1][-1] - period / 2)), k + 1)
    ticks = np.concatenate(runs)
    return ticks, np.delete(np.arange(len(ticks)), np.cumsum([len(run) for run in runs]) - 1)


def _states(
    log: Log, declared: Declared, system: System, ticks: Array, delay: float
) -> tuple[Array, Array]:
    """The state at each tick, from the nearest usable reading, and how far away that was."""
    guessed, prior = declared.unreported, system.prior
    usable = np.isfinite(np.hstack([log.positions, log.velocities[:, ~guessed]])).all(axis=1)
    if usable.sum() < 2:
        return np.zeros((len(ticks), prior.outputs)), np.zeros(len(ticks), dtype=bool)
    times, positions = log.times[usable], declared.unwrapped(log.positions[usable])
    index, known = _nearest(times, ticks), Held(times, np.zeros((len(times), 1)), 0.0).known
    # A difference about the reading, or to one side of it next to a gap.
    reach = max(round(0.2 * prior.period / log.usual), 1)
    before, after = (np.clip(index + step, 0, len(times) - 1) for step in (-reach, reach))
    before = np.where(known(times[before], times[index]), before, index)
    after = np.where(known(times[index], times[after]), after, index)
    slopes = (positions[after] - positions[before]) / (times[after] - times[before])[:, None]
    velocities = np.where(guessed, slopes, log.velocities[usable][index])
    state = np.stack([positions[index], velocities], axis=2).reshape(len(ticks), -1)
    acting, offset = log.inputs.mean(times[index] - delay, ticks - delay), ticks - times[index]
    state += offset[:, None] * prior.rate([*state.T, *acting.T]).T
    return state, np.abs(offset) <= max(log.usual, _DRIFT * prior.period)


def _points(log: Log, declared: Declared, states: Array, begin: Array, delay: float) -> Array:
    """Each state, with the lags' outputs, the filtered velocities, queued inputs and the input."""
    lags = declared.lags.mean(axis=1)
    period, queued = declared.period, math.ceil(declared.delay / declared.period - 1e-9)
    # Each input is the mean over the time for which it acts, or over the part within this step.
    edges = declared.delay + period * np.arange(-queued, 2)
    edges[0] = 0.0
    spans = list(pairwise(edges))
    if queued and edges[1] < period - 1e-9:
        spans[1] = edges[1], period
    at = begin - delay
    if log.commanded:
        hidden = log.inputs.integrals(at, lags)[0]
        parts = [log.inputs.mean(at + a, at + b) for a, b in spans]
    else:  # An effort has been through its lag, so the command was that much ahead of it.
        hidden, parts = log.inputs.integrals(at)[0], []
        for a, b in spans:
            change = log.inputs.integrals(at + b)[0] - log.inputs.integrals(at + a)[0]
            parts.append(log.inputs.mean(at + a, at + b) + lags * change / (b - a))
    return np.hstack([states, hidden[:, lags > 0], states[:, 1::2][:, declared.filtered], *parts])


def resample(log: Log, declared: Declared, system: System, delay: float) -> tuple[Transitions, int]:
    """The transitions in order, and how many periods of the recording gave none.

    Within a run each begins where the last ended, but for whole turns of a joint that wraps.
    `delay` is the seconds from an entry of the log's inputs until it acts.
    """
    joints, prior = declared.joints, system.prior
    ticks, first = _ticks(*_anchors(log, prior.period, delay - prior.delay), prior.period)
    begin, end = ticks[first], ticks[first + 1]
    with np.errstate(all="ignore"):
        states, read = _states(log, declared, system, ticks, delay)
        start, following = states[first], states[first + 1]
        turns = joints.nearest(start[:, ::2], system.backup.setpoint[: prior.outputs : 2])
        turns = 2 * np.pi * np.round((turns - start[:, ::2]) / (2 * np.pi))
        start[:, ::2] += turns
        following[:, ::2] += turns
        point = _points(log, declared, start, begin, delay)
    seen = Held(log.times, log.positions, 0.0)
    keep = (
        read[first]
        & read[first + 1]
        & seen.known(begin + log.usual / 2, end - log.usual / 2)
        & log.inputs.known(begin - delay, end - delay - min(log.usual, prior.period) / 2)
        & np.isfinite(sane(np.hstack([point, following]))).all(axis=1)
        & (log.usual <= SPARSEST * prior.period)
    )
    count, periods = int(keep.sum()), np.minimum(np.diff(log.times), 1.0).sum() / prior.period
    never = np.zeros(count, dtype=bool)
    kept = Transitions(point[keep], following[keep], np.zeros((count, prior.inputs)), never, never)
    return kept, max(int(periods) - count, 0)
