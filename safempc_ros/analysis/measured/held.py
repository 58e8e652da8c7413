"""An input that keeps each value until the next, with its exact integrals."""

import numpy as np
from scipy.linalg import solve_banded

from ...core.arrays import Array

#: An interval this many times the usual one is a gap.
GAP = 2.5
# Seconds within which two times are the same.
_INSTANT = 1e-6
# The most seconds of a gap that are integrated. More would only cost the integrals their digits.
_LONGEST = 100.0
_LARGEST = 1e9


def sane(values: Array) -> Array:
    """With NaN for what is too large to be a reading."""
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


class Held:
    """It is unknown where it is NaN, and in gaps that last more than `longest` seconds."""

    def __init__(self, times: Array, values: Array, longest: float) -> None:
        values, steps = sane(values), np.minimum(np.diff(times), _LONGEST)
        self.times, self.values, self._longest = times, values, longest
        self.usual = float(np.median(steps)) if len(steps) else np.inf
        unknown = (steps > max(GAP * self.usual, longest)) | ~np.isfinite(values[:-1]).all(axis=1)
        self._unknown = np.concatenate([[0], np.cumsum(unknown * steps)])
        self._finite = np.where(np.isfinite(values), values, 0.0)
        self._area, self._volume = np.zeros((2, *values.shape))
        self._area[1:] = np.cumsum(self._finite[:-1] * steps[:, None], axis=0)
        self._volume[1:] = np.cumsum(
            (self._area[:-1] + self._area[1:]) * steps[:, None] / 2, axis=0
        )

    def between(self, begin: float, end: float) -> "Held":
        """The part that covers these times."""
        first, last = np.searchsorted(self.times, [begin, end])
        part = slice(max(first - 2, 0), last + 2)
        return Held(self.times[part], self.values[part], max(self._longest, GAP * self.usual))

    def known(self, begin: Array, end: Array) -> Array:
        """Whether each interval lies in the recording and touches no gap."""
        before, after = (np.interp(each, self.times, self._unknown) for each in (begin, end))
        inside = (begin >= self.times[0] - _INSTANT) & (end <= self.times[-1] + _INSTANT)
        return np.asarray(inside & (after - before < 1e-3 * self.usual))

    def integrals(self, at: Array, lags: Array | None = None) -> tuple[Array, Array, Array]:
        """The value, its integral and that one's, after a first-order lag on each column.

        Only differences of the integrals mean anything.
        """
        k = np.clip(np.searchsorted(self.times, at, "right") - 1, 0, None)
        since, value = np.minimum(at - self.times[k], _LONGEST)[:, None], self._finite[k]
        area = self._area[k] + value * since
        volume = self._volume[k] + (self._area[k] + area) * since / 2
        for column, lag in enumerate(() if lags is None else lags):
            if lag > 0:
                # Integrating lag dy/dt = u - y gives y's integrals from u's.
                behind = self._lagged(column, lag)[k] - value[:, column]
                value[:, column] += behind * np.exp(-np.maximum(since[:, 0], 0) / lag)
                area[:, column] -= lag * value[:, column]
                volume[:, column] -= lag * area[:, column]
        return value, area, volume

    def _lagged(self, column: int, lag: float) -> Array:
        """The lag's output at each of `times`. The recursion is a triangular system."""
        values, kept = self._finite[:, column], np.exp(-np.diff(self.times) / lag)
        bands = np.array([np.ones(len(values)), np.append(-kept, 0)])
        return np.asarray(
            solve_banded((1, 0), bands, np.append(values[0], (1 - kept) * values[:-1]))
        )

    def mean(self, begin: Array, end: Array) -> Array:
        """The average over each interval."""
        end = np.where(np.abs(end - begin) < _INSTANT, begin + _INSTANT, end)
        areas = self.integrals(end)[1] - self.integrals(begin)[1]
        return np.asarray(areas / (end - begin)[:, None])
