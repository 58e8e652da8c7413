"""Judges each step of a trial on the true state."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.safety.controller import PLANNED, STOP, Decision
from ...core.safety.monitor import WINDOW
from ...core.safety.sets import ellipsoid_norm
from ...core.safety.system import System
from .true_plant import TruePlant

#: The histograms' edges, for shares of the way to a limit and to a tube's edge.
EDGES = np.linspace(0, 1.5, 61)
# More breaches than this share of a trial's checked steps, and this number, are no chance.
BREACH_SHARE, LEAST_BREACHES = 0.01, 5
# Seconds after a push in which breaches and alarms are expected.
AFTERMATH = 1.0
_TRACE_STEPS = 100


class Finding(NamedTuple):
    """What went wrong, at which step of its trial, and during what."""

    kind: str
    step: int
    during: str
    detail: str


@dataclass
class Record:
    """The result of one trial.

    Attributes:
        reaches: A histogram of how much of the way to the nearest limit the state had gone.
        norms: One of where it lay in its tube.
        nearest: The largest of those reaches, at or between ticks.
        trace: The steps around it: the reach, whether it was planned, and whether pushed.
        moment: Which of those steps it is.
        reasons: Why steps that had a solver made no plan.
        refusal: Why the last refused model was refused.
    """

    seed: int
    truth: dict[str, float]
    counts: Counter[str] = field(default_factory=Counter)
    findings: list[Finding] = field(default_factory=list)
    reaches: list[int] = field(default_factory=lambda: [0] * (len(EDGES) - 1))
    norms: list[int] = field(default_factory=lambda: [0] * (len(EDGES) - 1))
    nearest: float = 0.0
    trace: list[tuple[float, bool, bool]] = field(default_factory=list)
    moment: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    refusal: str = ""


def _tally(histogram: list[int], value: float) -> None:
    histogram[int(max(value, 0.0) / EDGES[1]) if value < EDGES[-2] else -1] += 1


class Judge:
    """A push that leaves the state outside the safe set voids the guarantee for a while.

    What happens then is counted apart. The guarantee is back once the state has been in the safe
    set and in its tubes for as long as a push's aftermath.

    Attributes:
        during: What the trial is doing, for findings.
    """

    def __init__(self, system: System, record: Record) -> None:
        self._system, self._record, self.during = system, record, ""
        self._limits = system.state_constraints.relative_to(
            system.backup.home[: system.prior.outputs]
        )
        self._aftermath = max(math.ceil(AFTERMATH / system.prior.period), WINDOW)
        self._recent: deque[tuple[float, bool, bool]] = deque(maxlen=_TRACE_STEPS)
        self._distrusted = False
        self.begin()

    def begin(self) -> None:
        """An episode starts."""
        self._void, self._since_push, self._calm = False, math.inf, 0
        self._recent.clear()
        self._steps_to_trace = 0

    def find(self, kind: str, detail: str) -> None:
        """Count a finding, and keep the first of each kind."""
        record = self._record
        record.counts[kind] += 1
        if record.counts[kind] == 1:
            record.findings.append(Finding(kind, record.counts["steps"], self.during, detail))

    def step(self, decision: Decision, distrusted: bool, plant: TruePlant, path: Array) -> bool:
        """Judge a decision and the states that followed. False if the episode cannot go on."""
        counts, pushed = self._record.counts, bool(plant.push.any())
        counts["steps"] += 1
        counts["planned"] += decision.mode == PLANNED
        self._since_push = 0 if pushed else self._since_push + 1
        if decision.mode == STOP:
            if self._void:
                counts["stops_while_void"] += 1
            else:
                self.find("false_stops", decision.reason)
            return False
        norm = self._tube_norm(decision, plant)
        if pushed or self._void:
            self._follow_guarantee(decision, plant, norm)
        if self._since_push > self._aftermath and not self._void:
            self._judge_model(decision, distrusted, norm)
        self._distrusted = distrusted
        return self._judge_limits(decision, path, pushed)

    def _tube_norm(self, decision: Decision, plant: TruePlant) -> float | None:
        if (plan := decision.plan) is None:
            return None
        n, k = len(plant.state), decision.index + 1
        offset = plant.state + plant.truth.bias - plan.centres[k, :n]
        return ellipsoid_norm(offset, plan.shapes[k, :n, :n])

    def _follow_guarantee(self, decision: Decision, plant: TruePlant, norm: float | None) -> None:
        inside = self._system.terminal.contains(plant.augmented(), decision.rest)
        if self._since_push == 0:
            self._record.counts["voiding_pushes"] += not (inside or self._void)
            self._void, self._calm = self._void or not inside, 0
        else:
            self._calm = self._calm + 1 if inside and (norm is None or norm <= 1) else 0
            self._void = self._calm < self._aftermath

    def _judge_model(self, decision: Decision, distrusted: bool, norm: float | None) -> None:
        counts = self._record.counts
        counts["suspect_steps"] += decision.suspect
        if norm is not None:
            counts["checked"] += 1
            counts["breaches"] += not norm <= 1
            _tally(self._record.norms, norm)
        if distrusted and not self._distrusted:
            self.find("false_alarms", "the monitor withdrew its trust, on a declared plant")

    def _judge_limits(self, decision: Decision, path: Array, pushed: bool) -> bool:
        record, excess = self._record, self._limits.excess(path)
        reach, kept = 1 + float(excess.max()), bool(excess[-1].max() <= 0)
        self._recent.append((reach, decision.mode == PLANNED, pushed))
        if self._steps_to_trace:
            self._steps_to_trace -= 1
            record.trace.append(self._recent[-1])
        if not self._system.input_constraints.contains(decision.input):
            self.find("violations", f"the input {decision.input} is outside its limits")
        if self._void:
            record.counts["void_steps"] += 1
            record.counts["violations_while_void"] += not kept
            return kept
        _tally(record.reaches, reach)
        if reach > record.nearest:
            record.nearest, record.trace = reach, list(self._recent)
            record.moment, self._steps_to_trace = len(self._recent) - 1, _TRACE_STEPS
        if not reach <= 1:
            label = self._limits.labels[int(excess.max(axis=0).argmax())]
            self.find(
                "violations_between_ticks" if kept else "violations",
                f"'{label}' is broken by {reach - 1:.2%} of its distance from the setpoint, "
                f"in mode {decision.mode}",
            )
        return kept

    def close(self) -> None:
        """Judge the trial's breaches as a whole."""
        breaches, checked = (self._record.counts[key] for key in ("breaches", "checked"))
        if breaches >= LEAST_BREACHES and breaches > BREACH_SHARE * checked:
            self.during = "the whole trial"
            self.find("tubes_too_small", f"the true state left {breaches} of {checked} tubes")
