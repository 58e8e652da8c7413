"""Compares each step, in every mode, with what any declared plant could have done.

A hand can push a plant, so a force that nobody declared is only *suspect*: nothing is learned from
it. A *fault* is what no push explains: positions that do not follow their velocities, readings
that stand still, a plant that ignores its commands, or a force that the input cannot hold.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .estimator import Estimate, Review
from .sets import half_widths
from .system import System

# The margin for what nobody declared: the ranges are this much wider, ...
WIDER = 1.5
# ... each input may be off by this share of half its range, ...
FORCE = 0.15
# ... each change of state by this share of itself, ...
MOTION = 0.2
# ... commands may act this many seconds late, ...
DELAY = 0.02
# ... and a position may slip by this share of the safe set's width.
SLIP = 0.01

# Seconds: of history; of the window for a force; of suspicion before a saturated input is a fault.
_MEMORY, _WINDOW, _OVERPOWERED = 0.4, 0.1, 0.3
# Seconds for which a velocity of exactly 0 beside a restless position keeps the plant waiting.
_PROBATION = 0.3
# An input that moves by this share of half its range within the window did so of its own accord.
_ABRUPT = 0.25
_SATURATED = 0.95
_DRIVES = {
    0.0: "the drive of {} does not act on the commands. Is the effort controller active, and on "
    "this topic?",
    -1.0: "the drive of {} acts against the commands. Check joints[].sign, and the sign of the "
    "input in dynamics",
}


class _Steps(NamedTuple):
    """Recent periods, oldest first: the point z, what was read, and how that was met."""

    point: Array
    measured: Array
    reading: Array
    correction: Array
    sensitivity: Array


def _since(values: Array) -> Array:
    """For each step, the sum from it to the newest."""
    return np.asarray(np.cumsum(values[::-1], axis=0)[::-1])


class Plausibility:
    """Watches one plant.

    Attributes:
        suspect: Whether the last moments were outside the widened family.
        doubt: A reason to make no plan yet.
        fault: The likely cause, once the rig is broken.
    """

    def __init__(self, system: System) -> None:
        self._system, period, n = system, system.prior.period, system.prior.outputs
        self._window = max(round(_WINDOW / period), 1)
        self._history: deque[tuple[Array, ...]] = deque(maxlen=max(round(_MEMORY / period), 3) + 1)
        self._error = half_widths(system.noise_shape)[:n]
        self._width = np.ptp(system.terminal.extent, axis=0)[:n]
        self._decay = math.exp(-period / _WINDOW)
        self._floor = 1.2 * self._error
        self._floor[::2] += 0.3 * SLIP * self._width[::2]
        self._noisy = (system.noise.direct & (system.noise.deviation > 0))[1::2]
        self._unproven = np.zeros_like(self._noisy)
        self.forget()

    def forget(self) -> None:
        """The next step does not follow from the last."""
        self._history.clear()
        self._excess, self._allowed = np.zeros((2, len(self._error)))
        self.suspect, self.doubt, self.fault, self._suspect_steps = False, "", "", 0

    def begin(self, measured: Array) -> None:
        """Take a first reading. A position that was typed, not measured, raises no doubt."""
        self._unproven, self._first, self._waited = self._noisy, np.round(measured[::2], 6), 0
        self._prove(measured)

    def _prove(self, measured: Array) -> None:
        """A noisy velocity is never exactly 0, unless the driver does not fill it in."""
        self._unproven = self._unproven & (measured[1::2] == 0)
        restless = self._unproven & (measured[::2] != self._first)
        self._first, self._waited = measured[::2].copy(), self._waited + 1
        if self._waited > max(_PROBATION / self._system.prior.period, 3):
            self._unproven = restless = np.zeros_like(restless)
        name = self._system.state_names[2 * int(restless.argmax()) + 1]
        self.doubt = f"waiting to see {name} other than exactly 0" if restless.any() else ""

    def add(
        self,
        last: Estimate,
        applied: Array,
        measured: Array | None,
        known: Estimate,
        review: Review,
    ) -> None:
        """Judge the period from `last` to `known`."""
        raw = np.full(len(self._error), np.nan) if measured is None else measured.copy()
        self._history.append((last.observed, applied, raw, known.reading, *review[1:]))
        if measured is not None and self._unproven.any():
            self._prove(measured)
        # Nearly every step passes this quick test, which has no margin.
        self._excess = self._decay * self._excess + review.correction
        self._allowed = self._decay * self._allowed + np.abs(review.sensitivity).dot(
            self._system.family.radius
        )
        self.suspect = False
        if (np.abs(self._excess) > self._allowed + self._floor).any():
            observed, inputs, *others = (
                np.array(column) for column in zip(*self._history, strict=True)
            )
            steps = _Steps(np.hstack([observed, inputs]), *others)
            with np.errstate(all="ignore"):
                self.fault = self._judge_positions(steps) or self._judge_forces(steps)
        self._suspect_steps = self._suspect_steps + 1 if self.suspect else 0

    def _repeats(self, steps: _Steps, joint: int) -> int:
        """For how many steps a joint's reading has not changed in any digit."""
        own = steps.measured[:, 2 * joint : 2 * joint + 2]
        own = own[:, self._system.noise.source[2 * joint : 2 * joint + 2] >= 0]
        return int(np.cumprod((own[1:] == own[:-1]).all(axis=1)[::-1]).sum())

    def _judge_positions(self, steps: _Steps) -> str:
        """Positions must follow their velocities, whatever pushes."""
        system, period, n = self._system, self._system.prior.period, len(self._error)
        moved, speeds = steps.reading[:, ::2] - steps.point[:, :n:2], steps.reading[:, 1::2]
        missed = steps.correction[:, ::2] - period / 2 * steps.correction[:, 1::2]
        effects = steps.sensitivity[:, ::2] - period / 2 * steps.sensitivity[:, 1::2]
        allowed = WIDER * np.abs(effects) @ system.family.radius + MOTION * np.abs(moved)
        allowed += period * (np.abs(steps.correction[:, 1::2]) / 2 + self._error[1::2] / 2)
        floor = 2 * self._error[::2] + SLIP * self._width[::2]
        wrong = np.abs(_since(missed)) > _since(allowed) + floor + system.timing.max_age * np.abs(
            speeds[-1]
        )
        # Without a velocity to compare with, only a step beyond all speeds is impossible.
        leap = np.abs(moved[-1]) > floor + (period + system.timing.max_age) * self._width[1::2]
        gaps = np.isnan(steps.measured[-2:, 0]).any()
        broken = np.where(system.noise.direct[1::2], wrong.any(axis=0), leap & ~gaps)
        if not broken.any():
            return ""
        joint, self.suspect = int(broken.argmax()), True
        first = int(
            np.flatnonzero(wrong[:, joint]).max(initial=len(moved) - 1 if leap[joint] else 0)
        )
        position, velocity = system.state_names[2 * joint : 2 * joint + 2]
        travel, before = moved[first:, joint].sum(), steps.point[first, 2 * joint + 1]
        claimed = period * (speeds[first:, joint].sum() + (before - speeds[-1, joint]) / 2)
        facts = f"{position} moved by {travel:.3g} in {period * (len(moved) - first):.3g} s"
        if self._repeats(steps, joint):
            return self._frozen(joint)
        if system.noise.direct[2 * joint + 1] and not (before or speeds[:, joint].any()):
            return (
                f"{facts}, but {velocity} stayed 0: the driver reports no velocity. Set "
                "joints[].reports_velocity to false"
            )
        if abs(travel + claimed) < 0.5 * abs(travel):
            return (
                f"{facts}, but {velocity} has the opposite sign: the velocity is reversed. Correct "
                "the driver, or set joints[].reports_velocity to false"
            )
        if first >= len(moved) - 1 or leap[joint]:
            return (
                f"{facts}, which no declared plant can: the reading jumped. Is there a second "
                "publisher of joint states, a slipping encoder, or an angle that needs "
                "joints[].wrap?"
            )
        return (
            f"{facts}, but {velocity} accounts for {claimed:.3g}. Check their units, or set "
            "joints[].reports_velocity to false"
        )

    def _frozen(self, joint: int) -> str:
        return (
            f"the reading of {self._system.state_names[2 * joint]} repeats exactly, although every "
            "declared plant would have moved: it is frozen, or the drive does not act. Check the "
            "encoder, the driver and the effort controller; if the joint sticks, set "
            "joints[].dry_friction"
        )

    def _judge_forces(self, steps: _Steps) -> str:
        """Velocities must change as the inputs say, or else as a push would change them."""
        system, family, period = self._system, self._system.family, self._system.prior.period
        dynamics, half = family.dynamics, system.backup.input_range / 2
        n, m, c = dynamics.outputs, dynamics.inputs, dynamics.continuous
        by_force = steps.sensitivity[:, 1::2, family.forces]
        # With an input per joint, errors are judged as forces, which keeps the joints apart.
        unit = np.linalg.inv(by_force) if system.backup.drives_every_joint else np.eye(n // 2)[None]
        by_force, missed = unit @ by_force, (unit @ steps.correction[:, 1::2, None])[:, :, 0]
        expected = steps.reading - steps.correction - steps.point[:, :n]
        share = dynamics.switch / period
        acting = (
            share * steps.point[:, c : c + m]
            + (1 - share) * steps.point[:, c:][:, -m * max(dynamics.queued, 1) :][:, :m]
        )
        declared = WIDER * np.abs(unit @ steps.sensitivity[:, 1::2]) @ family.radius
        margin = (
            np.abs(by_force) @ (FORCE * half)
            + MOTION * np.abs(unit @ expected[:, 1::2, None])[:, :, 0]
        )
        noise = np.abs(unit[-1]) @ (1.5 * self._error[1::2])
        # Lateness moves an effect in time, so only the change across a window counts.
        before = np.vstack([acting[:1], acting[:-1]])
        recent = np.abs(acting[-2 - round(DELAY / period) :, None] - before).max(axis=0)
        late = (
            min(DELAY + system.timing.jitter, 0.5 * period + 2 * DELAY)
            / period
            * recent
            @ np.abs(by_force[-1]).T
        )
        outside = np.abs(_since(missed)) > _since(declared + margin) + noise + late
        self.suspect = bool(outside[-self._window :].any())

        for joint in range(n // 2):
            repeats, speed = self._repeats(steps, joint), steps.measured[-1, 2 * joint + 1]
            # A noisy velocity that repeats, and is not 0, gets no benefit of the doubt.
            strict = np.abs(_since(missed)) > _since(declared) + noise + late
            beyond = strict if self._noisy[joint] and speed else outside
            if repeats >= max(self._window, 2) and beyond[-repeats - 1 :, joint].any():
                return self._frozen(joint)
        if not outside.any():
            return ""

        lower, upper = system.backup.input_bounds
        saturated = (np.abs(acting[-1] - (lower + upper) / 2) >= _SATURATED * half).any()
        suspected = (self._suspect_steps + 1) * period * self.suspect
        overpowered = bool(saturated) and suspected >= _OVERPOWERED
        span = self._window
        abrupt = np.zeros_like(acting, dtype=bool)
        for lag in range(1, min(span, len(acting) - 1) + 1):
            abrupt[:-lag] |= np.abs(acting[lag:] - acting[:-lag]) >= _ABRUPT * half
        # A run's first input is a change too, from whatever held the plant before.
        if len(acting) < (self._history.maxlen or 0):
            abrupt[0] |= (
                np.abs(acting[:span] - system.holding(steps.reading[0])).max(axis=0)
                >= _ABRUPT * half
            )
        if overpowered or abrupt.any():
            idle = steps.point * (family.held < n)
            free = (
                np.abs(unit @ dynamics.linearise(idle, family.middle).sensitivity[:, 1:n:2])
                @ family.radius
            )
            enough = np.arange(len(acting)) < len(acting) - max(round(0.5 * span), 1)
            for chosen in np.vstack([np.ones(m), np.eye(m)])[: m + 1 if m > 1 else 1]:
                starts = (abrupt * chosen).any(axis=1)
                starts[: -2 * span - 1 : -1] |= (
                    overpowered and np.arange(min(2 * span, len(starts))) >= span
                )
                effect = (by_force @ (acting * chosen)[:, :, None])[:, :, 0]
                for gain, cause in _DRIVES.items():
                    doubt = (
                        WIDER * free
                        + declared * bool(gain or not chosen.all())
                        + 0.1 * np.abs(effect)
                    )
                    # An observer takes a few steps to show a force.
                    floor = noise + 3 * np.abs(effect).max(axis=0) * (
                        not system.noise.direct.all() or c > n
                    )
                    floor = floor + late.max(axis=0) * bool(gain)
                    left = missed + (1 - gain) * effect
                    for first in np.flatnonzero(starts & enough & outside.any(axis=1)):
                        if (
                            np.abs(left[first:].cumsum(axis=0))
                            <= doubt[first:].cumsum(axis=0) + floor
                        ).all():
                            self.suspect = True
                            return cause.format(
                                " and ".join(np.array(system.input_names)[chosen > 0])
                            )
        if overpowered and suspected >= _OVERPOWERED + _WINDOW:
            return (
                f"for {suspected:.2g} s the plant has moved as no declared one can, with the "
                f"input at "
                "its limit. Check for an obstacle or a load, the units of the efforts, and the "
                "ranges "
                "of dynamics.parameters"
            )
        return ""
