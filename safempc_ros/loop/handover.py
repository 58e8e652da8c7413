"""How one process carries on from another's last decision. No ROS is needed.

A first reading says nothing of a velocity that is not reported, nor of the commands under way. So
whoever takes a moving plant over needs the other's observer.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.safety.certified import with_gain
from ..core.safety.controller import BACKUP, FALLBACK, PLANNED, Controller, Decision
from ..core.safety.estimator import Estimate, advance, known_from
from ..core.safety.system import System
from ..core.safety.tube import Tube
from .recorded import plan_from

# A tick has been missed once this many periods have passed since the last.
_MISSED = 1.5
# Nanoseconds. A longer gap is a jump of the clock, not a silence.
_LONGEST_SILENCE = 10**9

#: Gives the reading for a tick, and its age.
Readings = Callable[[int], tuple[Array | None, float]]


def legacy_of(decision: Decision) -> Array:
    """The observed state, the command and the rest point, in one row."""
    return np.concatenate([decision.estimate.observed, decision.input, decision.rest])


def decision_from(system: System, legacy: Array) -> Decision | None:
    """The reverse of `legacy_of`, or None if the numbers do not fit the system."""
    s, size = system.prior.states, system.prior.size
    if len(legacy) != size + len(system.backup.home) or not np.isfinite(legacy).all():
        return None
    observed, command, rest = np.split(np.array(legacy), [s, size])
    return Decision(command, BACKUP, "", known_from(system, observed, command), rest)


def shifted(system: System, decision: Decision, seconds: float) -> Decision:
    """A decision as if it were up to a period later or earlier, to fit another grid of ticks."""
    family, observed = system.family, decision.estimate.observed.copy()
    c, n = family.dynamics.continuous, system.prior.outputs
    acting = np.append(observed[c:], decision.input)[: len(decision.input)]
    rate = family.dynamics.derivative(np.concatenate([observed[:c], acting, family.middle]))[0]
    observed[:n] += seconds * rate[:n]
    observed[:n:2] += seconds**2 / 2 * rate[1:n:2]
    known = known_from(system, observed, decision.input)
    return replace(decision, mode=BACKUP, estimate=known, plan=None, index=0)


def can_rest(system: System, decision: Decision) -> bool:
    """Whether the backup policy may be trusted to reach the decision's rest point."""
    return system.terminal.contains(decision.start.state, decision.rest)


def can_take_over(controller: Controller, decision: Decision) -> bool:
    """The same under any of a controller's certificates."""
    return any(can_rest(each.system, decision) for each in controller.usable())


def taken_over(controller: Controller, decision: Decision) -> Decision:
    """With a certificate in force that holds its rest point, or else with another rest point."""
    tubes = controller.usable()
    holding = [each for each in tubes if can_rest(each.system, decision)]
    controller.tubes.current = (holding or tubes[-1:])[0]
    if holding:
        return decision
    return replace(decision, rest=controller.tube.system.terminal.best_rest(decision.start.state))


def _stamp(received: Any) -> int:
    return int(received.header.stamp.sec * 10**9 + received.header.stamp.nanosec)


class Trail:
    """What a controller's latest `Status` and `Plan` messages leave for the guard.

    Times are in nanoseconds.
    """

    def __init__(self, tube: Tube, status: Any, received: Any) -> None:
        system = self._system = tube.system
        self._tube, self._period, self._tick = (
            tube,
            round(1e9 * system.prior.period),
            _stamp(status),
        )
        plan, index = None, 0
        if received is not None:
            index = round((self._tick - _stamp(received)) / self._period)
            if index < 0 or (status.mode in (PLANNED, FALLBACK) and index == status.plan_index):
                plan = plan_from(system, received)
        if plan is not None and index < 0:  # It died between its plan and its status.
            self._tick, command = _stamp(received), plan.inputs[0]
            known = known_from(system, np.array(received.observed), command)
            self._last = Decision(command, PLANNED, "", known, plan.rest, plan)
        elif status.mode:
            command, rest = np.array(status.input), np.array(status.rest)
            known = Estimate.from_flat(system, status.known)
            self._last = Decision(
                command, FALLBACK if plan else BACKUP, "", known, rest, plan, index
            )
        else:  # It was waiting for a plant that is held still.
            known = known_from(system, system.backup.setpoint, system.backup.rest_input)
            self._last = Decision(system.backup.rest_input, BACKUP, "", known, system.backup.home)
        gain = np.array((received if plan and index < 0 else status).backup_gain)
        fits = gain.size == system.backup.gain.size and np.isfinite(gain).all()
        #: What gives the commands from here on.
        self.policy = with_gain(system, gain.reshape(system.backup.gain.shape)) if fits else system
        self._heard, self._learned = bool(plan or status.mode), status.certificate != 0
        # A plan's rest point can be reached only by that plan, and on time.
        self._void = plan is None and status.mode != BACKUP

    def _advanced(self, last: Decision, tick: int, readings: Readings) -> Estimate:
        return advance(self._tube, last.estimate, last.input, *readings(tick), trusted=False)[0]

    def follow(self, now: int, readings: Readings) -> None:
        """Observe the ticks that have passed without a command, under the last one."""
        if now - self._tick > _LONGEST_SILENCE + _MISSED * self._period:
            self._tick, self._void = now - self._period, True
        while now - self._tick >= _MISSED * self._period:
            self._tick, self._void = self._tick + self._period, True
            known = self._advanced(self._last, self._tick, readings)
            self._last = replace(self._last, estimate=known)

    def resume(self, now: int, readings: Readings) -> tuple[int, Decision | None]:
        """After `follow`: the next tick, and the decision before it, or None to start afresh."""
        if not self._void:
            return self._tick + self._period, self._last
        if not self._heard and readings(now)[0] is not None:
            return now, None
        early = np.clip(now - self._period - self._tick, -self._period, self._period)
        last = shifted(self._system, self._last, early / 1e9)
        state = self._advanced(last, now, readings).observed
        rest = self._system.terminal.best_rest(state)
        # A learned safe set may reach far beyond the declared one, which is all that is known here.
        if self._learned and not self._system.terminal.contains(state, rest):
            rest = last.rest
        else:
            self.policy = self._system
        return now, replace(last, rest=rest)
