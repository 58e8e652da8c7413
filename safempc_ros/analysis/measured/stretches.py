"""The liveliest parts of some logs, joined into the rows that `motion` fits.

With N readings there are N - 1 steps between them, and N - 2 rows: one per inner reading.
"""

import numpy as np

from ...core.arrays import Array
from .declared import Declared
from .held import GAP, Held
from .log import Log

# More readings than these cost time, and add little.
_MOST_READINGS, _BLOCK, _PER_PERIOD = 8000, 1000, 4
#: Fewer rows than this cannot tell one flaw from another.
FEWEST_ROWS = 50
# A change of slope this many times what nine in ten stay below is a reset or a blow.
_JUMP = 20


class Stretches:
    """`lead` is the most seconds by which an input may precede its effect.

    Attributes:
        kinks: Per row and joint, the change of the position's slope.
        widths: Per row, the area of the triangle that weighs the acceleration.
        void: The rows that touch a gap, a jump or the seam between two parts.
        noise_bands: The lower bands of the kinks' covariance, for a unit of noise on the positions.
    """

    def __init__(self, logs: list[Log], declared: Declared, lead: float) -> None:
        self.commanded = any(log.commanded for log in logs)
        period, blocks = declared.period, []
        for log in [log for log in logs if log.commanded == self.commanded]:
            rows = np.flatnonzero(np.isfinite(log.positions).all(axis=1))
            rows = rows[:: max(round(period / _PER_PERIOD / log.usual), 1)]
            blocks += [(log, part) for part in np.array_split(rows, len(rows) // _BLOCK + 1)]
        blocks = [(log, rows) for log, rows in blocks if len(rows) > 2]
        blocks.sort(key=lambda block: -block[0].positions[block[1]].std(axis=0).sum())
        del blocks[
            int(np.searchsorted(np.cumsum([len(r) for _, r in blocks]), _MOST_READINGS)) + 1 :
        ]

        self._parts: list[tuple[Array, Held]] = []
        steps, known, lead = [np.zeros(0)], [np.zeros(0, dtype=bool)], lead * self.commanded
        for log, rows in blocks:
            times = log.times[rows]
            self._parts.append((times, log.inputs.between(times[0] - 2 * lead, times[-1])))
            step = np.append(np.diff(times), np.inf)
            fine = (step < GAP * np.median(step)) & (step > np.median(step) / GAP**2)
            known.append(fine & log.inputs.known(times - lead, times + np.where(fine, step, 0)))
            steps.append(np.where(fine, step, np.median(step)))
        none = np.zeros((0, len(declared.joints.names)))
        self.positions = np.vstack([none, *(declared.unwrapped(a.positions[b]) for a, b in blocks)])
        self.velocities = np.vstack([none, *(log.velocities[rows] for log, rows in blocks)])
        self.steps, usable = np.concatenate(steps)[:-1], np.concatenate(known)[:-1]
        self.widths, self.void = (self.steps[:-1] + self.steps[1:]) / 2, ~(usable[:-1] & usable[1:])
        self.kinks = self._kinks(self.positions)
        if not self.void.all():
            size = np.abs(self.kinks[~self.void])
            typical = np.maximum(
                np.percentile(size, 90, axis=0), np.percentile(size, 98, axis=0) / 5
            )
            self.void |= ((np.abs(self.kinks) > _JUMP * typical) & (typical > 0)).any(axis=1)
        self.usable = bool((~self.void).sum() >= FEWEST_ROWS)

        before, after = 1 / self.steps[:-1], 1 / self.steps[1:]
        middle, self.noise_bands = -before - after, np.zeros((3, len(before)))
        self._weights = np.array([before, middle, after])
        self.noise_bands[0] = (self._weights**2).sum(axis=0)
        self.noise_bands[1, :-1] = middle[:-1] * before[1:] + after[:-1] * middle[1:]
        self.noise_bands[2, :-2] = after[:-2] * before[2:]
        self._last: tuple[tuple[float, ...], Array] = (), none

    def _kinks(self, values: Array) -> Array:
        return np.diff(np.diff(values, axis=0) / self.steps[:, None], axis=0)

    def to_readings(self, rows: Array) -> Array:
        """The transpose of taking kinks."""
        parts = (np.pad(self._weights[k][:, None] * rows, ((k, 2 - k), (0, 0))) for k in range(3))
        return np.asarray(sum(parts))

    def states(self, positions: Array) -> Array:
        """Each row's state, averaged as the acceleration is."""
        slopes = np.diff(positions, axis=0) / self.steps[:, None]
        slopes = np.where(self.void[:, None], 0, [slopes[:-1], slopes[1:]])
        mean = positions[1:-1] + (slopes[1] - slopes[0]) * self.widths[:, None] / 12
        return np.stack([mean, slopes.mean(axis=0)], axis=2).reshape(len(mean), -1)

    def _integral(self, order: int, delay: float, lags: Array | None) -> Array:
        return np.vstack(
            [held.integrals(times - delay, lags)[order] for times, held in self._parts]
        )

    def inputs(self, delay: float, lags: Array) -> Array:
        """Each row's acting input, averaged as the acceleration is."""
        if self._last[0] != (delay, *lags):
            mean = self._kinks(self._integral(2, delay, lags)) / self.widths[:, None]
            self._last = (delay, *lags), np.where(self.void[:, None], 0, mean)
        return self._last[1]

    def inputs_between(self, delay: float, lags: Array) -> Array:
        """The mean acting input of each step."""
        return np.asarray(np.diff(self._integral(1, delay, lags), axis=0) / self.steps[:, None])

    def switches(self, delay: float) -> Array:
        """By how much the acting input changes in each step."""
        return np.diff(self._integral(0, delay, None), axis=0)
