"""What happens between two ticks, when each command acts up to the jitter late.

Up to three inputs act in turn: the previous one, the oldest in z, and the next in z. A *timing* is
the seconds for which each does. The plant's way under any lateness lies between those under the
extreme timings. Its *bulge* is how far that way is from the straight line between its ends.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .dynamics import Dynamics, substeps

# The step of `Period.kicks`' differences, relative to an input's size. `certifier.c` has it too.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Period:
    """All inputs of one command act together."""

    dynamics: Dynamics
    jitter: float

    @cached_property
    def lateness(self) -> Array:
        """The most seconds by which the oldest input and the next one act late, in this period."""
        within = min(self.jitter, self.dynamics.period - self.dynamics.switch)
        return np.array([self.jitter - within, within])

    def timing(self, oldest_late: float, next_late: float) -> Array:
        """The seconds for which each of the three inputs acts."""
        switch = self.dynamics.switch + next_late
        return np.diff([0.0, oldest_late, switch, self.dynamics.period]).clip(0)

    @cached_property
    def timings(self) -> Array:
        """A row for each combination of no lateness and the most. The first is on time."""
        ends = (sorted({0.0, most}) for most in self.lateness.tolist())
        return np.array([self.timing(*late) for late in itertools.product(*ends)])

    @cached_property
    def counts(self) -> Array:
        """The substeps of each entry of `timings`."""
        return np.vectorize(substeps)(self.timings, self.dynamics.substep)

    @cached_property
    def _elapsed(self) -> list[Array]:
        """Per timing and control point, the share of the period for which each input has acted."""
        return [
            np.diag(timing / np.maximum(3 * counts, 1)).repeat(3 * counts, axis=0).cumsum(axis=0)
            / self.dynamics.period
            for timing, counts in zip(self.timings, self.counts, strict=True)
        ]

    @cached_property
    def shares(self) -> Array:
        """How far through the period each point of `bulges` is."""
        return np.concatenate([each[:-1].sum(axis=1) for each in self._elapsed])

    @cached_property
    def leads(self) -> Array:
        """By what share of the period each input has acted longer at each than the chord has it."""
        return np.vstack(
            [each[:-1] - np.outer(each[:-1].sum(axis=1), each[-1]) for each in self._elapsed]
        )

    @cached_property
    def acting(self) -> Array:
        """Which of the three inputs acts at each."""
        return np.concatenate([np.arange(3).repeat(3 * counts)[:-1] for counts in self.counts])

    def way(self, points: Array, previous: Array, parameters: Array, timing: Array) -> Array:
        """`Dynamics.path` through one period, for a row of points z and of previous inputs each."""
        dynamics, c, m = self.dynamics, self.dynamics.continuous, self.dynamics.inputs
        inputs = previous, points[:, c : c + m], points[:, c + m : c + 2 * m]
        way = points[:, None, :c]
        for held, seconds in zip(inputs, timing, strict=True):
            if substeps(seconds, dynamics.substep):
                way = np.hstack([way, dynamics.path(way[:, -1], held, parameters, seconds)])
        return way[:, 1:]

    def overdue(self, states: Array, inputs: Array, parameters: Array) -> Array:
        """Where each continuous state is when the input before has acted on for longest."""
        if not self.counts[-1, 0]:
            return states
        return self.dynamics.path(states, inputs, parameters, self.lateness[0])[:, -1]

    def kicks(self, states: Array, inputs: Array, parameters: Array) -> Array:
        """The slope of `overdue` in its inputs: (states, continuous, inputs)."""
        steps, end = _STEP * (1 + np.abs(inputs)), self.overdue(states, inputs, parameters)
        ends = [self.overdue(states, inputs + steps * u, parameters) for u in np.eye(len(steps.T))]
        return np.asarray((np.stack(ends, axis=2) - end[:, :, None]) / steps[:, None])

    def bulges(self, points: Array, previous: Array, parameters: Array) -> Array:
        """The control points of x under all `timings`, each less its chord: (z, points, x)."""
        n = self.dynamics.outputs
        moves = [
            self.way(points, previous, parameters, timing)[:, :, :n] - points[:, None, :n]
            for timing in self.timings
        ]
        ends = np.hstack([each[:, -1:].repeat(each.shape[1] - 1, axis=1) for each in moves])
        return np.hstack([each[:, :-1] for each in moves]) - self.shares[:, None] * ends
