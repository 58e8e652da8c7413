"""Compares each step, in every mode, with what any declared plant could have done.

A hand can push a plant, so a force that nobody declared is only *suspect*: nothing is learned from
it. A *fault* is what no push explains: positions that do not follow their velocities, readings
that stand still, a plant that ignores its commands, or a force that the input cannot hold.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..estimator import Estimate, Review
from ..sets import half_widths
from ..system import System
from .evidence import SLIP, WINDOW, Forces, Positions, Steps, is_saturated

# Seconds of history, and of suspicion before a saturated input is a fault.
_MEMORY, _OVERPOWERED = 0.4, 0.3
# Seconds for which a push against the command may look like a dead drive, and for which a drive
# must then go on looking so.
_PUSH, _STILL_DEAD = 0.22, 0.1
# Seconds for which a velocity of exactly 0 beside a restless position keeps the plant waiting.
_PROBATION = 0.3
_IGNORE = "Correct the driver, or set joints[].reports_velocity: false"
_OVERPOWERED_CAUSES = (
    "Check that the drive acts, for an obstacle or a load, the units of the efforts, and the "
    "ranges of dynamics.parameters"
)
# Steps that must show a wrong setting for gravity, since one could be a knock.
_GRAVITY_STEPS = 3
_GRAVITY = (
    "the efforts that act differ from the commands by the arm's weight, so "
    "dynamics.gravity_compensated is wrong. It must be true only if the driver adds the gravity "
    "torque itself"
)
_DRIVES = {
    0.0: "the drive of {} does not act on the commands. Is the effort controller active, and on "
    "this topic?",
    -1.0: "the drive of {} acts against the commands. Check joints[].sign, and the sign of the "
    "input in dynamics",
}


class Plausibility:
    """Watches one plant.

    Attributes:
        suspect: Whether the last moments were outside the widened family.
        doubt: A reason to make no plan yet.
        fault: The likely cause, once the rig is broken.
    """

    def __init__(self, system: System) -> None:
        self._system, period, n = system, system.prior.period, system.prior.outputs
        self._declared = system
        self._history: deque[tuple[Array, ...]] = deque(maxlen=max(round(_MEMORY / period), 3) + 1)
        self._error = half_widths(system.noise_shape)[:n]
        self._width = np.ptp(system.terminal.extent, axis=0)[:n]
        self._decay = math.exp(-period / WINDOW)
        self._floor = 1.2 * self._error
        self._floor[::2] += 0.3 * SLIP * self._width[::2]
        self._noisy = (system.noise.direct & (system.noise.deviation > 0))[1::2]
        self._unproven = np.zeros_like(self._noisy)
        self.forget()

    def allow_for(self, forces: Array) -> None:
        """Take the unknown forces that a model has found as if they were declared."""
        family = self._declared.family
        most = family.upper.copy()
        most[family.unknown] = np.fmax(most[family.unknown], forces)
        if (most != self._system.family.upper).any():
            wider = replace(family, lower=family.lower - (most - family.upper), upper=most)
            self._system = replace(self._declared, family=wider)

    @property
    def lasting(self) -> bool:
        """Whether a force that nobody declared has gone on for longer than a push does."""
        return self._undeclared_steps * self._system.prior.period >= _PUSH + WINDOW / 2

    def forget(self) -> None:
        """The next step does not follow from the last."""
        self._history.clear()
        self._beyond, self._escape_steps, self._dead_steps = 0.0, 0, 0
        self._undeclared_steps = 0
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
        self.suspect, dead_steps, undeclared_steps = False, self._dead_steps, self._undeclared_steps
        if (np.abs(self._excess) > self._allowed + self._floor).any():
            observed, inputs, *others = (
                np.array(column) for column in zip(*self._history, strict=True)
            )
            steps = Steps(np.hstack([observed, inputs]), *others)
            with np.errstate(all="ignore"):
                self.fault = self._judge_positions(steps) or self._judge_forces(steps)
        self._dead_steps *= self._dead_steps > dead_steps
        if self._undeclared_steps == undeclared_steps:
            self._undeclared_steps = 0
        self._suspect_steps = self._suspect_steps + 1 if self.suspect else 0
        self.fault = self.fault or self._judge_escape(known.observed[: len(raw)], applied)

    def _judge_escape(self, state: Array, applied: Array) -> str:
        """A plant that gets ever further beyond a limit, against a full input, is lost."""
        limits, backup = self._system.state_constraints, self._system.backup
        beyond, self._beyond = self._beyond, limits.excess(state).max()
        straining = self._beyond > max(beyond, 0.0) and is_saturated(backup, applied)
        self._escape_steps = self._escape_steps + 1 if straining else 0
        if self._escape_steps * self._system.prior.period < _OVERPOWERED:
            return ""
        return (
            f"the plant has left '{limits.labels[int(limits.excess(state).argmax())]}' and is not "
            f"coming back, with an input at its limit. {_OVERPOWERED_CAUSES}"
        )

    def _repeats(self, steps: Steps, joint: int) -> int:
        """For how many steps a joint's reading has not changed in any digit."""
        own = steps.measured[:, 2 * joint : 2 * joint + 2]
        own = own[:, self._system.noise.source[2 * joint : 2 * joint + 2] >= 0]
        return int(np.cumprod((own[1:] == own[:-1]).all(axis=1)[::-1]).sum())

    def _judge_positions(self, steps: Steps) -> str:
        seen = Positions(self._system, steps)
        if not (broken := seen.wrong.any(axis=0) | seen.leapt).any():
            return ""
        joint, self.suspect = int(broken.argmax()), True
        first = (
            len(seen.moved) - 1
            if seen.leapt[joint]
            else int(np.flatnonzero(seen.wrong[:, joint]).max())
        )
        return self._blame_sensor(steps, joint, first, bool(seen.leapt[joint]), certain=True)

    def _blame_sensor(
        self, steps: Steps, joint: int, first: int, leapt: bool = False, certain: bool = False
    ) -> str:
        """What is wrong with a joint's readings since a step. Unless `certain`, maybe nothing."""
        system, period, own = (
            self._system,
            self._system.prior.period,
            slice(2 * joint, 2 * joint + 2),
        )
        (position, velocity), error = system.state_names[own], self._error[own]
        speeds = np.append(steps.point[first, 2 * joint + 1], steps.reading[first:, 2 * joint + 1])
        travel = steps.reading[-1, 2 * joint] - steps.point[first, 2 * joint]
        facts = f"{position} moved by {travel:.3g} in {period * (len(speeds) - 1):.3g} s"
        if self._repeats(steps, joint) > (not (certain or (self._noisy[joint] and speeds[-1]))):
            return self._frozen(joint)
        reported = system.noise.direct[2 * joint + 1] and abs(travel) > 2 * error[0] and not leapt
        if reported and not speeds[1:].any():
            return f"{facts}, but {velocity} stayed 0: the driver reports no velocity. {_IGNORE}"
        if certain and (
            leapt or (len(speeds) == 2 and abs(travel) > 3 * period * np.abs(speeds).max())
        ):
            return (
                f"{facts}, which no declared plant can: the reading jumped. Is there a second "
                "publisher of joint states, a slipping encoder, or an angle that needs "
                "joints[].wrap?"
            )
        # A joint that turns round within a step ends it with the opposite sign too.
        if reported and np.sign(travel) * speeds[int(certain) :].mean() < -error[1]:
            return f"{facts}, but {velocity} has the opposite sign: it is reversed. {_IGNORE}"
        claimed = period * (speeds[1:] + speeds[:-1]).sum() / 2
        if not certain:
            return ""
        return (
            f"{facts}, but {velocity} accounts for {claimed:.3g}: their units differ, or it is "
            f"frozen since the last tick. {_IGNORE}"
        )

    def _frozen(self, joint: int) -> str:
        return (
            f"the reading of {self._system.state_names[2 * joint]} repeats exactly, although every "
            "declared plant would have moved: it is frozen, or the drive does not act. Check the "
            "encoder, the driver and the effort controller; if the joint sticks, set "
            "joints[].dry_friction"
        )

    def _judge_forces(self, steps: Steps) -> str:
        system, seen = self._system, Forces(self._system, steps)
        self.suspect = bool(seen.outside[-seen.window :].any())
        repeats = [self._repeats(steps, joint) for joint in range(len(self._noisy))]
        for joint, (noisy, count) in enumerate(zip(self._noisy, repeats, strict=True)):
            # The margin is for a joint that sticks. But that has no speed, and leaves all as
            # declared in the directions where no input acts.
            moving = noisy and steps.measured[-1, 2 * joint + 1]
            sticks = not (moving or seen.undeclared[-count - 1 :, len(repeats) :].any())
            beyond = seen.outside if sticks else seen.undeclared
            own = beyond[-count - 1 :, slice(None) if count == min(repeats) else joint]
            # One coarse encoder can stand still for a while as the others answer a push.
            alone = not noisy and count > 2 * min(repeats)
            if count >= max(seen.window * (3 if alone else 1), 2) and own.any():
                return self._frozen(joint)
        if not seen.undeclared.any():
            return ""
        self._undeclared_steps += 1
        if (added := system.mistaken_gravity) and len(steps.point) >= _GRAVITY_STEPS:
            forces = added(steps.point[:, : system.prior.outputs].T).T
            if seen.explained_by_force(forces):
                return _GRAVITY
        seconds = (self._suspect_steps + 1) * system.prior.period * self.suspect
        overpowered = seen.saturated and seconds >= _OVERPOWERED
        starts, m = seen.abrupt(len(steps.point) < (self._history.maxlen or 0)), system.prior.inputs
        starts[-max(round(_PUSH / system.prior.period), 1) :] &= overpowered
        starts[-2 * seen.window - 1 : -seen.window] |= overpowered
        # Since these steps, no push has lasted long enough to have driven it out of its limits.
        escaped = np.arange(len(starts), 0, -1) * system.prior.period > _OVERPOWERED
        escaped &= not system.state_constraints.contains(steps.reading[-1])
        dead_steps = self._dead_steps
        still_off = bool(seen.undeclared[-max(seen.window // 2, 1) :].any())
        # Small commands before a push fit a dead drive too, so the force itself must outlast one.
        for chosen in np.vstack([np.ones(m), np.eye(m)])[: m + (m > 1)] > 0:
            for gain, cause in _DRIVES.items():
                since = np.asarray(starts[:, chosen].any(axis=1))
                if gain:
                    # Feedback to a push can pass for a reversed drive, but only that one runs away.
                    since = (since & overpowered) | escaped
                if seen.explained_by(gain, chosen, since):
                    self._dead_steps = (dead_steps + 1) * still_off
                    still_dead = self._dead_steps * system.prior.period >= _STILL_DEAD
                    if not gain and not (still_dead and self.lasting):
                        continue
                    # A sensor that lies can make a drive look bad.
                    recent = max(len(steps.point) - max(seen.window // 4, 1), 0)
                    sensors = (self._blame_sensor(steps, k, recent) for k in range(len(repeats)))
                    return next(filter(None, sensors), "") or cause.format(
                        " and ".join(np.array(system.input_names)[chosen])
                    )
        if overpowered and seconds >= _OVERPOWERED + WINDOW:
            return (
                f"for {seconds:.2g} s the plant has moved as no declared one can, with an input at "
                f"its limit. {_OVERPOWERED_CAUSES}"
            )
        return ""
