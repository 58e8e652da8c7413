"""Judges each step of a controller on the true state."""

import math
from collections import deque

import numpy as np

from ...core.arrays import Array
from ...core.safety.controller import PLANNED, STOP, Decision
from ...core.safety.sets import Polytope, ellipsoid_norm
from ...core.safety.system import System
from ...core.safety.watching.monitor import WINDOW
from ...plants.loader import Plant
from .record import Record, tally
from .world.true_plant import TruePlant

# More breaches than this share of the checked steps, and this number, are no chance.
BREACH_SHARE, LEAST_BREACHES = 0.01, 5
# Seconds after a push in which breaches and alarms are expected.
AFTERMATH = 1.0
_TRACE_STEPS = 100


def limits_of(system: System) -> Polytope:
    """The declared limits on the state, with an excess of -1 at the setpoint."""
    return system.state_constraints.relative_to(system.backup.home[: system.prior.outputs])


def broken(label: str, excess: float) -> str:
    """Says how far a row of `limits_of` was passed."""
    return f"'{label}' is broken by {excess:.2%} of its distance from the setpoint"


def tube_norm(decision: Decision, plant: TruePlant, state: Array) -> float | None:
    """Where a state of the plant lies in the tube that the decision promised, if there is one."""
    if (plan := decision.plan) is None:
        return None
    n, k = len(state), decision.index + 1
    centre = plan.centres[k, :n]
    offset = plant.near(state + plant.truth.bias, centre) - centre
    return ellipsoid_norm(offset, plan.shapes[k, :n, :n])


def outside(system: System, decision: Decision, plant: TruePlant) -> float:
    """How far the plant is outside the safe set of the rest point in force. Negative inside."""
    state = plant.near(plant.augmented(), decision.rest)
    excess = system.terminal.relative.excess(np.concatenate([state, decision.rest]))
    return float(excess[system.terminal.on_state].max())


class Judge:
    """A push that leaves the state outside the safe set voids the guarantee for a while.

    What happens then is counted apart. The guarantee is back once the state has been in the safe
    set and in its tubes for as long as a push's aftermath.

    Attributes:
        during: What the trial is doing, for findings.
        reach: How much of the way to the nearest limit the last step went.
        farthest_in_tube: The largest share of the way to the edge of a tube, in this episode.
    """

    def __init__(self, plant: Plant, true: TruePlant, record: Record) -> None:
        self._plant, self._system, self._true, self._record = plant, plant.system, true, record
        self.limits, self.during = limits_of(plant.system), ""
        self._aftermath = max(math.ceil(AFTERMATH / plant.system.prior.period), WINDOW)
        self._recent: deque[tuple[float, bool, bool]] = deque(maxlen=_TRACE_STEPS)
        self._distrusted = False
        self._checked = self._breaches = 0
        self.begin()

    def begin(self) -> None:
        """An episode starts."""
        self._void, self._since_push, self._calm = False, math.inf, 0
        self._recent.clear()
        self._steps_to_trace = 0
        self.reach = self.farthest_in_tube = 0.0

    def _find(self, kind: str, detail: str) -> None:
        self._record.find(kind, self.during, detail, self._true.truth.named(self._plant))

    def step(self, decision: Decision, distrusted: bool, path: Array, in_force: System) -> bool:
        """Judge a decision and the states that followed. False if the episode cannot go on.

        `in_force` has the certificate of the decision.
        """
        counts, pushed = self._record.counts, bool(self._true.push.any())
        counts["certificate_changes"] += in_force.certificate is not self._system.certificate
        counts["steps_on_learned_sets"] += decision.certificate != 0
        self._system = in_force
        counts["steps"] += 1
        counts["planned"] += decision.mode == PLANNED
        self._since_push = 0 if pushed else self._since_push + 1
        if decision.mode == STOP:
            if self._void:
                counts["stops_while_void"] += 1
            else:
                self._find("false_stops", decision.reason)
            return False
        norm = tube_norm(decision, self._true, self._true.state)
        if pushed or self._void:
            self._follow_guarantee(decision, norm)
        if self._since_push > self._aftermath and not self._void:
            self._judge_model(decision, distrusted, norm)
        self._distrusted = distrusted
        return self._judge_limits(decision, path, pushed)

    def _follow_guarantee(self, decision: Decision, norm: float | None) -> None:
        inside = outside(self._system, decision, self._true) <= 0
        if self._since_push == 0:
            self._record.counts["voiding_pushes"] += not (inside or self._void)
            self._void, self._calm = self._void or not inside, 0
        else:
            self._calm = self._calm + 1 if inside and (norm is None or norm <= 1) else 0
            self._void = self._calm < self._aftermath

    def _judge_model(self, decision: Decision, distrusted: bool, norm: float | None) -> None:
        self._record.counts["suspect_steps"] += decision.suspect
        if norm is not None:
            self._checked += 1
            self._breaches += not norm <= 1
            self.farthest_in_tube = max(self.farthest_in_tube, norm)
            tally(self._record.norms, norm)
        if distrusted and not self._distrusted:
            self._find("false_alarms", "the monitor withdrew its trust, on a declared plant")

    def _judge_limits(self, decision: Decision, path: Array, pushed: bool) -> bool:
        record, excess = self._record, self.limits.excess(path)
        reach, kept = 1 + float(excess.max()), bool(excess[-1].max() <= 0)
        self.reach = reach
        self._recent.append((reach, decision.mode == PLANNED, pushed))
        if self._steps_to_trace:
            self._steps_to_trace -= 1
            record.trace.append(self._recent[-1])
        if not self._system.input_constraints.contains(decision.input):
            self._find("violations", f"the input {decision.input} is outside its limits")
        if self._void:
            record.counts["void_steps"] += 1
            record.counts["violations_while_void"] += not kept
            return kept
        tally(record.reaches, reach)
        if reach > record.nearest:
            record.nearest, record.trace = reach, list(self._recent)
            record.moment, self._steps_to_trace = len(self._recent) - 1, _TRACE_STEPS
        if not reach <= 1:
            label = self.limits.labels[int(excess.max(axis=0).argmax())]
            self._find(
                "violations_between_ticks" if kept else "violations",
                f"{broken(label, reach - 1)}, in mode {decision.mode}",
            )
        return kept

    def close(self, during: str) -> None:
        """Judge as a whole the breaches since the last call."""
        breaches, checked, self.during = self._breaches, self._checked, during
        self._record.counts.update(breaches=breaches, checked=checked)
        self._breaches = self._checked = 0
        if breaches >= LEAST_BREACHES and breaches > BREACH_SHARE * checked:
            self._find("tubes_too_small", f"the true state left {breaches} of {checked} tubes")
