"""What the last moments show, against the declared family and a margin for what nobody declared."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..backup import Backup
from ..sets import half_widths, image
from ..system import System

# The margin: the ranges are this much wider, ...
WIDER = 1.5
# ... each input may be off by this share of half its range, ...
FORCE = 0.15
# ... each change of state by this share of itself, ...
MOTION = 0.2
# ... commands may act this many seconds late, ...
DELAY = 0.02
# ... and a position may slip by this share of the safe set's width.
SLIP = 0.01

# Seconds of the newest steps over which a force is judged.
WINDOW = 0.1
# An input that moves by this share of half its range within the window did so of its own accord.
_ABRUPT = 0.25
_SATURATED = 0.95
# The share of that force which may act where no input does.
_PASSIVE = 0.1
# How well a drive's gain must explain a plant, as a share of the command's effect.
_MISFIT = 0.1
# An observer takes about this many steps to show a force.
_OBSERVER_STEPS = 3


class Steps(NamedTuple):
    """Recent periods, oldest first.

    Attributes:
        point: The observed z at the start of each.
        measured: The reading at its end as it came, or NaN.
        reading: That reading at the tick, or else the observer's state.
        correction: What it added to the typical plant's prediction.
        sensitivity: That prediction's derivative in the family's parameters.
    """

    point: Array
    measured: Array
    reading: Array
    correction: Array
    sensitivity: Array


def is_saturated(backup: Backup, applied: Array) -> bool:
    """Whether an input is at its limit."""
    centre = np.mean(backup.input_bounds, axis=0)
    return bool((np.abs(applied - centre) >= _SATURATED * backup.input_range / 2).any())


def _since(values: Array) -> Array:
    """For each step, the sum from it to the newest."""
    return np.asarray(np.cumsum(values[::-1], axis=0)[::-1])


def _largest_sum(values: Array) -> Array:
    """Per column, over any stretch of steps."""
    sums = np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)
    return np.asarray((sums - np.minimum.accumulate(sums)).max(axis=0))


def _each(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


class Positions:
    """Positions must follow their velocities, whatever pushes.

    Attributes:
        wrong: Per step and joint, whether they did not over the time since that step.
        leapt: Per joint, whether the newest step was beyond all speeds.
    """

    def __init__(self, system: System, steps: Steps) -> None:
        period, n, age = system.prior.period, system.prior.outputs, system.timing.max_age
        error, width = (
            half_widths(system.noise_shape)[:n],
            np.ptp(system.terminal.extent, axis=0)[:n],
        )
        self.moved, self.speeds = (
            steps.reading[:, ::2] - steps.point[:, :n:2],
            steps.reading[:, 1::2],
        )
        # A force moves a position by half a period's worth of what it adds to the velocity.
        missed = steps.correction[:, ::2] - period / 2 * steps.correction[:, 1::2]
        effects = steps.sensitivity[:, ::2] - period / 2 * steps.sensitivity[:, 1::2]
        allowed = WIDER * np.abs(effects) @ system.family.radius + MOTION * np.abs(self.moved)
        allowed += period / 2 * (np.abs(steps.correction[:, 1::2]) + error[1::2])
        floor = 2 * error[::2] + SLIP * width[::2]
        self.wrong = np.abs(_since(missed)) > _since(allowed) + floor + age * np.abs(
            self.speeds[-1]
        )
        self.wrong &= system.noise.direct[1::2]
        # No push that the backup policy could absorb adds more than the safe set's top speed.
        pushed = np.abs(steps.point[-1, 1:n:2]) + width[1::2] / 2
        fastest = np.maximum(pushed, np.abs(self.speeds[-1]) * system.noise.direct[1::2])
        self.leapt = np.abs(self.moved[-1]) > floor + (period + age) * fastest
        self.leapt &= np.isfinite(steps.measured[-2:, 0]).all()


class Forces:
    """Velocities must change as the inputs say, or else as a push would change them.

    With an input per joint, errors are judged as forces, which keeps the joints apart. Otherwise
    more columns follow those of the joints: the directions in which no input acts.

    Attributes:
        undeclared: Per step and joint, whether no declared plant could have moved so since then.
        outside: The same with the margin.
        saturated: Whether an input is now at its limit.
    """

    def __init__(self, system: System, steps: Steps) -> None:
        self._system, self._steps, family = system, steps, system.family
        dynamics, self._half = family.dynamics, system.backup.input_range / 2
        n, m, c, period = dynamics.outputs, dynamics.inputs, dynamics.continuous, dynamics.period
        self.window = max(round(WINDOW / period), 1)
        by_force = steps.sensitivity[:, 1::2, family.forces]
        if system.backup.drives_every_joint:
            self._unit = np.linalg.pinv(by_force)
        else:
            across = np.linalg.svd(by_force[-1])[0][:, m:].T
            self._unit = np.vstack([np.eye(n // 2), across])[None]
        self._by_force, self._missed = (
            self._unit @ by_force,
            _each(self._unit, steps.correction[:, 1::2]),
        )
        share, second = dynamics.switch / period, c + m * bool(dynamics.queued)
        self._acting = (
            share * steps.point[:, c : c + m] + (1 - share) * steps.point[:, second : second + m]
        )
        self._declared = WIDER * np.abs(self._unit @ steps.sensitivity[:, 1::2]) @ family.radius
        self._noise = 1.5 * half_widths(image(self._unit[-1], system.noise_shape[1:n:2, 1:n:2]))

        expected = (steps.reading - steps.correction - steps.point[:, :n])[:, 1::2]
        margin = np.abs(self._by_force) @ (FORCE * self._half)
        margin += MOTION * _each(np.abs(self._unit), np.abs(expected))
        passive = np.abs(self._unit[-1, n // 2 :]) @ np.abs(by_force[-1]) @ (FORCE * self._half)
        margin[:, n // 2 :] += _PASSIVE * passive
        # Lateness only moves an effect in time, so it is the change across a window that counts.
        seconds, before = (
            DELAY + system.timing.jitter,
            np.vstack([self._acting[:1], self._acting[:-1]]),
        )
        before[0] = system.holding(steps.point[0, :n])
        change = np.abs(self._acting[-1 - int(np.ceil(seconds / period)) :, None] - before).max(
            axis=0
        )
        self._late = seconds / period * change @ np.abs(self._by_force[-1]).T
        excess = np.abs(_since(self._missed)) - _since(self._declared) - self._noise - self._late
        self.undeclared, self.outside = excess > 0, excess > _since(margin)
        self.saturated = is_saturated(system.backup, self._acting[-1])

    def explained_by_force(self, forces: Array) -> bool:
        """Whether these forces on the inputs, a row per step, stand out and explain the steps."""
        effect = _each(self._by_force, forces).sum(axis=0)
        doubt = self._declared.sum(axis=0) + _MISFIT * np.abs(effect) + self._noise
        left = np.abs(self._missed.sum(axis=0) - effect)
        telling = self.undeclared[0] & (left < np.abs(effect) / 3)
        return bool(telling.any() and (left <= doubt).all())

    def abrupt(self, from_rest: bool) -> Array:
        """Per step and input, whether it is about to move more than feedback to a push would.

        With `from_rest`, the first step follows the input that held the plant before.
        """
        acting, found = self._acting, np.zeros(self._acting.shape, dtype=bool)
        for lag in range(1, min(self.window, len(acting) - 1) + 1):
            found[:-lag] |= np.abs(acting[lag:] - acting[:-lag]) >= _ABRUPT * self._half
        if from_rest:
            held = self._system.holding(self._steps.reading[0])
            found[0] |= np.abs(acting[: self.window] - held).max(axis=0) >= _ABRUPT * self._half
        return found

    @cached_property
    def _idle(self) -> Array:
        """How far declared plants differ when they get no input."""
        family, n = self._system.family, self._system.prior.outputs
        idle = family.dynamics.linearise(self._steps.point * (family.held < n), family.middle)
        return np.asarray(WIDER * np.abs(self._unit @ idle.sensitivity[:, 1:n:2]) @ family.radius)

    def explained_by(self, gain: float, chosen: Array, starts: Array) -> bool:
        """Whether, from one of these steps on, the chosen inputs acted only by this factor."""
        system, dynamics = self._system, self._system.family.dynamics
        # An input beyond the margin should show in part, even where the margin could hide the rest.
        firm = _since(np.abs(self._acting[:, chosen]) > 2 * FORCE * self._half[chosen]).any(axis=1)
        starts = starts & (self.outside.any(axis=1) | (self.undeclared.any(axis=1) & firm))
        starts[-max(self.window // 2, 1) :] = False  # A short push can pass for anything.
        if not starts.any():
            return False
        effect = _each(self._by_force, self._acting * chosen)
        doubt = (
            self._idle + self._declared * bool(gain or not chosen.all()) + _MISFIT * np.abs(effect)
        )
        floor = self._noise + self._late.max(axis=0) * bool(gain)
        if not system.noise.direct.all() or dynamics.continuous > dynamics.outputs:
            floor = floor + _OBSERVER_STEPS * np.abs(effect).max(axis=0)
        left = self._missed + (1 - gain) * effect
        # Over every stretch, or a dead band's misfits to either side would cancel.
        last = np.flatnonzero(starts)[-1]
        return all(
            (_largest_sum(sign * left[last:] - doubt[last:]) <= floor).all() for sign in (-1, 1)
        )
