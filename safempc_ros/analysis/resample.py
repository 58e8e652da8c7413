"""Turns sampled joint states and inputs into transitions of one control period."""

import numpy as np

from ..core.arrays import Array
from ..core.model.learned import Transitions
from ..plants.settings import Settings

# An interval this many times the usual one is a gap.
_GAP = 2.5


class Held:
    """A signal that keeps each value until the next. It is unknown in gaps and where it is NaN."""

    def __init__(self, times: Array, values: Array, longest: float) -> None:
        self.times, self.values, steps = times, values, np.diff(times)
        self.usual = float(np.median(steps)) if len(steps) else np.inf
        unknown = (steps > max(_GAP * self.usual, longest)) | ~np.isfinite(values[:-1]).all(axis=1)
        self._unknown = np.concatenate([[0], np.cumsum(unknown * steps)])
        self._area = np.vstack(
            [
                0 * np.nan_to_num(values[:1]),
                np.cumsum(np.where(unknown[:, None], 0, values[:-1]) * steps[:, None], axis=0),
            ]
        )

    def known(self, begin: Array, end: Array) -> Array:
        """Whether each interval lies in the recording and touches no gap."""
        missing = np.interp(end, self.times, self._unknown) - np.interp(
            begin, self.times, self._unknown
        )
        return np.asarray(
            (missing < 1e-3 * self.usual)
            & (begin >= self.times[0] - 1e-6)
            & (end <= self.times[-1] + 1e-6)
        )

    def mean(self, begin: Array, end: Array) -> Array:
        """The average over each interval."""
        end = np.where(np.abs(end - begin) < 1e-6, begin + 1e-6, end)
        areas = [
            np.interp(end, self.times, column) - np.interp(begin, self.times, column)
            for column in self._area.T
        ]
        return np.asarray(np.column_stack(areas) / (end - begin)[:, None])


def command_times(rows: Array, recorded: Array, period: float) -> Array:
    """Commands have no stamp, so their recording times are mapped to the states' clock."""
    low, middle, high = np.percentile(rows[:, 1] - rows[:, 0], [2, 50, 98])
    if high - low < period / 4:
        return np.asarray(recorded - middle)
    return np.asarray(np.interp(recorded, np.maximum.accumulate(rows[:, 1]), rows[:, 0]))


def _nearest(times: Array, wanted: Array) -> Array:
    after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
    return np.asarray(after - (wanted - times[after - 1] <= times[after] - wanted))


def resample(settings: Settings, rows: Array, commands: Held | None) -> Transitions:
    """Transitions from the rows of a `Track`. Without `commands`, the input is the effort."""
    joints, prior = settings.joints, settings.system.prior
    period, delay, times, count = prior.period, prior.delay, rows[:, 0].copy(), len(joints.names)
    positions, velocities, efforts = (
        rows[:, 2 + k * count : 2 + (k + 1) * count] for k in range(3)
    )
    usable = np.isfinite(positions).all(axis=1) & np.isfinite(velocities[:, ~joints.estimated]).all(
        axis=1
    )
    coverage = Held(times, np.where(usable, 0.0, np.nan)[:, None], 0.0)
    inputs = commands or Held(times, joints.efforts(efforts[:, joints.driven]), 0.0)
    lag = delay if commands else 0.0  # An effort is what acts; a command acts after the delay.

    def sampled(index: Array) -> Array:
        state = (
            np.stack([positions[index] - joints.offsets, velocities[index]], axis=2)
            * joints.signs[:, None]
        )
        return np.asarray(state.reshape(len(index), 2 * count))

    def state_at(wanted: Array) -> Array:
        index = _nearest(times, wanted)
        state = sampled(index)
        if joints.estimated.any():
            earlier = np.maximum(
                np.minimum(_nearest(times, times[index] - joints.window), index - 1), 0
            )
            moved = state[:, ::2] - joints.nearest(sampled(earlier)[:, ::2], state[:, ::2])
            state[:, 1::2] = np.where(
                joints.estimated, moved / (times[index] - times[earlier])[:, None], state[:, 1::2]
            )
        acting = inputs.mean(times[index] - lag, wanted - lag)
        return np.asarray(
            state + (wanted - times[index])[:, None] * prior.rate([*state.T, *acting.T]).T
        )

    if commands and abs(commands.usual / period - 1) < 0.2:
        begin = commands.times
    else:
        # The grid is in step with the input's first change, and skips gaps, which may be long.
        steps = np.abs(np.diff(inputs.values, axis=0)).max(axis=1, initial=0) > 0
        phase = inputs.times[int(steps.argmax()) + 1] + lag - delay if len(steps) else 0
        pieces = np.split((times - phase) / period, np.flatnonzero(np.diff(times) > period) + 1)
        ticks = [np.arange(np.ceil(piece[0] - 1e-3), piece[-1]) for piece in pieces]
        begin = phase + period * np.concatenate(ticks)
        begin = times[np.unique(_nearest(times, begin))]
    end, margin = begin + period, joints.window * joints.estimated.any()
    with np.errstate(all="ignore"):
        start, following = state_at(begin), state_at(end)
        start[:, ::2] = joints.nearest(
            start[:, ::2], settings.system.backup.setpoint[: 2 * count : 2]
        )
        switch = begin + delay - lag
        parts = [start, inputs.mean(begin - lag, switch)] if delay else [start]
        point = np.hstack(
            [*parts, inputs.mean(switch, np.where(delay < period, end - lag, switch + period))]
        )
    keep = (
        coverage.known(begin - margin, end)
        & inputs.known(begin - lag, end - lag)
        & (coverage.usual <= 1.05 * period)
    )
    keep &= (np.abs(point) < 1e9).all(axis=1) & (np.abs(following) < 1e9).all(axis=1)
    point, following = point[keep], following[keep]
    following[:, ::2] = joints.nearest(following[:, ::2], prior.predict(point)[:, ::2])
    never = np.zeros(len(point), dtype=bool)
    return Transitions(point, following, np.zeros((len(point), prior.inputs)), never, never)
