"""A plant drawn from the declared ranges. It shares only its equations with the controller."""

import copy
import math
from dataclasses import astuple
from functools import lru_cache

import numpy as np

from ....core.arrays import Array
from ....plants.loader import Plant
from .forces import NUMBERS
from .motion import INSTANT, Motion
from .truth import Truth

_motion_of = lru_cache(maxsize=4)(Motion)


class TruePlant:
    """Moves and is read as its `truth` says, which may be replaced between steps.

    With a row of truths it is as many plants, and every array has a row for each.

    Attributes:
        state: The physical state.
        push: What a hand adds to the state's derivative.
    """

    def __init__(self, plant: Plant, truth: Truth, rng: np.random.Generator) -> None:
        self.truth, self._system, self._rng = truth, plant.system, rng
        self._joints, self._motion = plant.settings.joints, _motion_of(plant)
        prior, family = plant.system.prior, plant.system.family
        # The newest command that can act in a period was sent this many ticks before it began.
        self._age = math.floor(prior.delay / prior.period + 1e-9)
        n, m = prior.outputs, prior.inputs
        hidden = family.held[n : family.dynamics.continuous]
        # Where the hidden coordinates of s are among (x, efforts, filtered velocities).
        self._hidden = np.where(hidden >= n, hidden, n + m + hidden // 2)
        rows = (*truth.bias.shape[:-1], 1)
        home = np.tile(plant.system.backup.home, rows)
        self._settle(home[..., :n], home[..., n:])

    def _settle(self, state: Array, held: Array) -> None:
        self.state, self.push = state, np.zeros(state.shape)
        self._earlier = state
        self._whole = np.concatenate([state, held, state[..., 1::2]], axis=-1)
        # The last commands, oldest first, and how late each was.
        self._sent: list[Array] = [held] * (self._age + 3)
        self._lateness: list[Array | float] = [0.0] * len(self._sent)

    def reset(self, state: Array) -> None:
        """Let a single plant go in a state, under the input that would hold the typical one."""
        self._settle(np.array(state, dtype=float), self._system.holding(state + self.truth.bias))

    def place(self, point: Array, held: Array) -> None:
        """The reverse of `augmented`. `held` was sent before, unless the point says what was."""
        dynamics = self._system.family.dynamics
        n, c, m = dynamics.outputs, dynamics.continuous, dynamics.inputs
        queue = [point[..., first : first + m] for first in range(c, dynamics.states, m)]
        self._settle(point[..., :n] - self.truth.bias, queue[0] if queue else held)
        self._whole[..., self._hidden] = point[..., n:c]
        self._sent = [*self._sent, *queue][len(queue) :]

    def copies(self, count: int) -> "TruePlant":
        """A row of plants that are now just like this one."""

        def repeated(values: Array) -> Array:
            return values[None].repeat(count, axis=0)

        row = copy.copy(self)
        row.truth = Truth(*map(repeated, astuple(self.truth)))
        row.state, row.push, row._whole = map(repeated, (self.state, self.push, self._whole))
        row._sent = list(map(repeated, self._sent))
        return row

    def step(self, command: Array, late: Array | float = 0.0) -> Array:
        """Send a command `late` seconds after the tick. Returns states all through the period."""
        prior, truth, grid = self._system.prior, self.truth, self._motion.grid
        self._sent, self._lateness = [*self._sent[1:], command], [*self._lateness[1:], late]
        # Only the three oldest commands can act. The period is also cut where the second and the
        # third begin to, and where a velocity's window begins.
        cuts = np.empty((*command.shape[:-1], 3 + len(grid)))
        delay = prior.delay - self._age * prior.period
        cuts[..., 0] = delay + self._lateness[1] - prior.period
        cuts[..., 1] = delay + self._lateness[2]
        cuts[..., 2] = prior.period - self._joints.window
        cuts[..., 3:] = grid
        edges = np.sort(np.minimum(np.maximum(cuts, 0.0), prior.period))
        begins, ends = edges[..., :-1], edges[..., 1:]
        pieces = np.empty((*begins.shape, prior.inputs + 1))
        pieces[..., :-1] = self._sent[0][..., None, :]
        for k in (0, 1):
            acts = (begins >= cuts[..., k, None])[..., None]
            np.copyto(pieces[..., :-1], self._sent[k + 1][..., None, :], where=acts)
        pieces[..., -1] = np.maximum(ends - begins, INSTANT)
        gusts = self._rng.uniform(-1.5, 1.5, truth.forces[..., ::NUMBERS].shape).clip(-1, 1)
        constants = [truth.parameters, self.push, truth.forces, gusts]
        constants += [truth.breakaway, truth.sliding, truth.lag]
        path = self._motion(self._whole, pieces, np.concatenate(constants, axis=-1))
        states = path[..., : prior.outputs]
        self._whole, self.state = path[..., -1, :], states[..., -1, :]
        if self._joints.estimated.any():
            before = (ends < cuts[..., 2, None]).sum(axis=-1)[..., None, None]
            self._earlier = np.take_along_axis(states, before, axis=-2)[..., 0, :]
        return states

    def augmented(self) -> Array:
        """The state s as the controller counts it: with bias, lags, filters and sent commands."""
        queue = self._sent[len(self._sent) - self._system.family.dynamics.queued :]
        parts = [self.state + self.truth.bias, self._whole[..., self._hidden], *queue]
        return np.concatenate(parts, axis=-1)

    def _read(self, state: Array) -> Array:
        noise = self._system.noise
        reading = state + self.truth.bias + noise.deviation * self._rng.standard_normal(state.shape)
        if (counted := noise.resolution > 0).any():
            steps = noise.resolution[counted]
            reading[..., counted] = steps * np.round(reading[..., counted] / steps)
        return np.asarray(reading)

    def measure(self) -> Array:
        """What the sensors report: NaN for a velocity that they do not. No angle is wrapped."""
        shown, joints = self.state.copy(), self._joints
        shown[..., 1::2] = self._whole[..., -len(joints.names) :]
        reading = self._read(shown)
        if joints.estimated.any():
            slopes = (reading - self._read(self._earlier))[..., ::2] / joints.window
            reading[..., 1::2] = np.where(joints.estimated, slopes, reading[..., 1::2])
        return np.where(self._system.noise.source < 0, np.nan, reading)

    def near(self, states: Array, reference: Array) -> Array:
        """The states, with each joint that wraps moved by whole turns to be near a reference."""
        if not self._joints.wraps.any():
            return states
        moved, positions = states.copy(), slice(0, 2 * len(self._joints.names), 2)
        turns = np.round((states[..., positions] - reference[..., positions]) / math.tau)
        moved[..., positions] -= math.tau * turns * self._joints.wraps
        return moved
