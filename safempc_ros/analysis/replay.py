"""Audits a recording: every plan is certified again, and every command accounted for."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model.learned import Model, Transition, Transitions
from ..core.safety.certified import certificates_of
from ..core.safety.controller import STOP
from ..core.safety.system import System
from ..errors import InputError
from ..learning.prediction import standard_errors
from ..learning.storage.model_format import load_model
from ..loop.episode import Episode, EpisodeCutter
from ..plants.loader import overridden
from ..plants.settings import Settings
from ..plants.variables import Document
from .audit import TOLERANCE, Auditor, Finding
from .bag import Bag
from .certificate_audit import objection_to
from .command_check import Sent, check_commands
from .older_audit import LIMITS, FirstAuditor, OlderAuditor, SecondAuditor
from .recording import Recording, Tick

_MOST_PLANS = 2000
# The fields of a `Step` that are a status's own, and come before its arrays.
COPIED = slice(1, -5)


class Step(NamedTuple):
    """One tick with a command. The CSV has these columns."""

    time: float
    episode: int
    phase: str
    step: int
    mode: str
    reason: str
    tube_norm: float
    solve_ms: float
    tick_delay_ms: float
    lateness_ms: float
    model_version: int
    state: Array
    input: Array
    rest: Array
    suspect: bool
    obstacle: str


@dataclass
class Replay:
    """What an audit found. `standard_errors` are in units of the model's stated deviation."""

    system: System
    document: Document
    steps: list[Step] = field(default_factory=list)
    plans: list[Any] = field(default_factory=list)
    standard_errors: list[Array] = field(default_factory=list)
    #: The goal of each step.
    goals: list[Array] = field(default_factory=list)
    transitions: list[Transition] = field(default_factory=list)
    episodes: list[dict[str, Any]] = field(default_factory=list)
    problems: list[dict[str, Any]] = field(default_factory=list)
    differences: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    largest_difference: float = 0.0
    what_if: bool = False
    #: Whether an earlier release made the recording.
    older: bool = False
    broken_assumptions: list[str] = field(default_factory=list)
    #: Each validated model, as it last was, with the last episode that had ended before it.
    models: list[tuple[int, Model]] = field(default_factory=list)
    #: The numbers of the certificates that followed them, each of which was tried again.
    certificates: list[int] = field(default_factory=list)
    #: The first stop: where, why, and whether the audit finds the rig broken there too.
    stop: dict[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """No violation, and no command without a justification."""
        violations = self.counts["violations_between_episodes"] + sum(
            each["violations"] for each in self.episodes
        )
        return not (violations or self.problems)

    def place(self, index: int) -> dict[str, Any]:
        """Where a step is."""
        return {
            name: getattr(self.steps[index], name) for name in ("time", "episode", "phase", "step")
        }

    def add_finding(self, tick: Tick, finding: Finding) -> None:
        """Count the check of the latest step."""
        status, checked, solved = tick.status, finding.checked, finding.solved
        if finding.problem:
            self.problems.append(self.place(-1) | {"problem": finding.problem})
        self.counts["missed_deadlines"] += status.solver_missed
        self.counts["unchecked"] += not finding.accounted
        self.counts["readable"] += finding.readable
        if status.mode == STOP and not self.stop:
            self.stop = self.place(-1) | {"reason": status.reason}
            self.stop["found_again"] = bool(checked and checked.mode == STOP)
        if finding.tube is not None:
            self.counts["tubes"] += 1
            self.counts["certified"] += not self.older
            if self.counts["tubes"] % (1 + self.counts["tubes"] // _MOST_PLANS) ** 2 == 0:
                self.plans.append(finding.tube)
        if tick.model is not None:
            self._audit_certificates(tick.model)
        if checked and checked.transition and not checked.suspect and tick.model:
            self.transitions.append(checked.transition)
            data = Transitions.stack([checked.transition])
            self.standard_errors.append(standard_errors(self.system, tick.model, data)[0])
        if solved:
            self.counts["solved"] += 1
            gap = np.abs(solved.input - status.input)
            self.largest_difference = max(self.largest_difference, float(gap.max()))
            lower, upper = self.system.backup.input_bounds
            if (
                solved.mode != status.mode
                or (gap > (0.01 * (upper - lower) if self.what_if else TOLERANCE)).any()
            ):
                recorded = {"recorded_mode": status.mode, "recorded_input": status.input.tolist()}
                self.differences.append(
                    self.place(-1)
                    | recorded
                    | {"mode": solved.mode, "input": solved.input.tolist()}
                )

    def _audit_certificates(self, model: Model) -> None:
        """Each that follows a model is tried again, once."""
        if self.models and self.models[-1][1] is model:
            return
        if not self.models or self.models[-1][1].validation != model.validation:
            ended = self.episodes[-1]["number"] if self.episodes else self.steps[-1].episode - 1
            self.models.append((max(ended, 0), model))
        self.models[-1] = self.models[-1][0], model
        for certificate in certificates_of(self.system, model):
            if certificate.number and certificate.number not in self.certificates:
                self.certificates.append(certificate.number)
                if problem := objection_to(self.system, model, certificate):
                    self.problems.append(self.place(-1) | {"problem": problem})

    def check_timing(self) -> None:
        """Count the commands that left later than the tubes allow for."""
        lateness, jitter = (
            np.array([step.lateness_ms for step in self.steps]),
            self.system.timing.jitter,
        )
        late = self.counts["late_commands"] = int((lateness > 1e3 * jitter).sum())
        if late:
            self.broken_assumptions.append(
                f"{late} of {len(lateness)} commands left later than timing.jitter "
                f"({1e3 * jitter:g} ms), by up to {np.nanmax(lateness) - 1e3 * jitter:.3g} ms, so "
                "their tubes may not hold. Raise timing.jitter, or give the controller priority"
            )

    def add_episode(self, episode: Episode, end: int) -> None:
        """Sum up an episode whose steps end before index `end`."""
        summary, steps = episode.summary(self.system), self.steps[end - len(episode.inputs) : end]
        approach: dict[str, float] = {}
        for region, points in (
            (self.system.state_constraints, episode.states),
            (self.system.input_constraints, episode.inputs),
        ):
            margins = -region.excess(np.array(points)).max(axis=0) / np.linalg.norm(
                region.normals, axis=1
            )
            approach |= dict(zip(region.labels, margins.tolist(), strict=True))
        extra = {
            name: [getattr(step, name) for step in steps]
            for name in ("tick_delay_ms", "lateness_ms")
        }
        self.episodes.append(
            summary | extra | {"number": steps[0].episode, "closest_approach": approach}
        )


def _step(system: System, status: Any, time: float) -> Step:
    copied, n = [getattr(status, name) for name in Step._fields[COPIED]], system.prior.outputs
    # The first release had one rest point, and did not record it.
    rest = status.rest if len(status.rest) else system.backup.home
    arrays = map(np.array, (status.estimate[:n], status.input, rest[:n]))
    return Step._make([time, *copied, *arrays, status.suspect, status.obstacle])


def _auditor(
    recording: Recording, overrides: Mapping[str, Any], model: Path | None
) -> Auditor | OlderAuditor:
    settings = recording.settings
    if recording.older:
        if overrides or model:
            raise InputError(f"other settings or models cannot be tried: {LIMITS}")
        if recording.format == 1:
            return FirstAuditor(settings.system, recording.older)
        return SecondAuditor(settings.system)
    for key in overrides:
        if not key.startswith(("planner.", "task.")):
            raise InputError(f"{key}: only planner and task keys can be changed in a replay")
    other = (
        Settings.build(overridden(settings.document, overrides), settings.derived).system
        if overrides
        else None
    )
    return Auditor(settings.system, other, load_model(settings.system, model) if model else None)


def replay(
    path: Path,
    overrides: Mapping[str, Any],
    model: Path | None = None,
    namespace: str | None = None,
) -> Replay:
    """Audit a bag. With `overrides` or a `model`, differences are what would have been decided."""
    bag = Bag(path)
    recording, result, times, runs = Recording(bag, namespace), None, [], []
    for tick in recording:
        status = tick.status
        if result is None:
            system, first = recording.settings.system, tick.stamp
            auditor, cutter = _auditor(recording, overrides, model), EpisodeCutter(system)
            result = Replay(
                system,
                recording.settings.document,
                notes=bag.notes,
                what_if=auditor.what_if,
                older=bool(recording.older),
            )
        if isinstance(auditor, OlderAuditor):
            finding = auditor.tick(status, tick.message)
        else:
            finding = auditor.tick(status, tick.plan, tick.model)
        if episode := cutter.add(status):
            result.add_episode(episode, len(result.steps))
        if status.mode:
            result.steps.append(_step(system, status, (tick.stamp - first) / 1e9))
            result.goals.append(np.array(status.goal))
            times.append(tick.recorded)
            runs.append(status.run)
            result.add_finding(tick, finding)
    if result is None or not result.steps:
        raise bag.unusable("the controller sent no command in it")
    if episode := cutter.close():
        result.add_episode(episode, len(result.steps) - 1)
        result.notes.append("the last episode is unfinished")
    result.counts["violations_between_episodes"] = cutter.violations_between
    sent = Sent(np.array(times), np.array(runs), np.array([step.input for step in result.steps]))
    problems, notes = check_commands(recording.settings, sent, recording.commands)
    result.problems += [result.place(index) | {"problem": problem} for index, problem in problems]
    result.notes += notes + [LIMITS] * result.older
    result.check_timing()
    if unchecked := result.counts["unchecked"]:
        result.notes.append(
            f"{unchecked} steps are unchecked: the bag lacks their plan, model or previous step"
        )
    return result
