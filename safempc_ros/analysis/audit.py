"""Runs recorded ticks through the control loop again."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model.learned import Model
from ..core.planning.planner import Controller
from ..core.planning.problem import Request, Solution
from ..core.planning.solvers import make_solver
from ..core.safety import controller
from ..core.safety.certified import NO_SAFE_SET
from ..core.safety.certifier import Plan, Proposal
from ..core.safety.controller import FALLBACK, PLANNED, STOP, Decision
from ..core.safety.estimator import Estimate
from ..core.safety.system import System
from ..core.safety.tube import Start, Tube
from ..core.safety.watching.monitor import WAITING
from ..loop.handover import decision_from, taken_over

TOLERANCE = 1e-9
# The readable code and the compiled code round differently, by less than this share of each array.
_ROUNDING = 1e-6
# The readable code is a hundred times slower. It takes this many steps, then as many of every
# 2nd, 4th and so on, and each step that is in doubt or changes the mode.
_READABLE_STEPS = 200


class _RecordedPlanner:
    """Proposes the recorded plan's inputs and rest point, so that they are certified afresh."""

    plan: Plan | None = None
    certificate = 0

    def prefer(self, options: list[Tube], state: Array) -> list[Tube]:
        return [each for each in options if each.number == self.certificate]

    def bridge(self, proposal: Proposal, start: Start) -> Proposal:
        return proposal

    def prepare(self, tube: Tube) -> None:
        pass

    def propose(
        self, tube: Tube, start: Start, rest: Array, desired: Array | None
    ) -> list[Proposal]:
        plan = self.plan
        return [Proposal(plan.inputs, plan.rest[tube.system.backup.free])] if plan else []

    def reset(self) -> None:
        pass


class _RepeatingSolver:
    """Cuts a solve short where its deadline did, which the count of evaluations tells."""

    def __init__(self, system: System) -> None:
        self._solver = make_solver(system)
        self.evaluations = np.inf

    def solve(self, tube: Tube, request: Request) -> Solution:
        solver = self._solver
        solver.allowance = self.evaluations
        solution = solver.solve(tube, request)
        if solver.evaluations > self.evaluations:
            # The last one came after the deadline, since a plan needs one of the tube.
            solver.allowance = self.evaluations - 1
            solution = solver.solve(tube, request)
        return solution


@dataclass(frozen=True)
class Finding:
    """One tick, checked.

    Attributes:
        problem: Why the recorded command is not justified. Empty if it is.
        checked: What the loop decides from the recorded plan; None if the bag lacks something.
        solved: What it decides when it solves for itself; None if a deadline was missed too.
        accounted: Whether the command was checked at all.
        tube: The plan that was made in this tick, if it passed.
        readable: Whether the readable estimator and certifier went over it too.
    """

    problem: str = ""
    checked: Decision | None = None
    solved: Decision | None = None
    accounted: bool = False
    tube: Any = None
    readable: bool = False


def _agree(ones: Any, others: Any) -> bool:
    return all(
        one.shape == other.shape
        and np.abs(one - other).max() <= _ROUNDING * np.abs(one).max() + TOLERANCE**1.5
        for one, other in zip(ones, others, strict=True)
    )


def _disagreement(found: Decision, recorded: Decision) -> str:
    """How a decision that was made again differs from the recorded one."""
    if not _agree(found.estimate, recorded.estimate):
        return "its recorded estimate is not the one that its reading gives"
    if recorded.mode == STOP:
        return ""
    if found.mode != recorded.mode:
        if recorded.mode == PLANNED and found.mode != STOP:
            return "its plan cannot be certified"
        return f"the mode should have been {found.mode}"
    if not np.abs(found.input - recorded.input).max() <= TOLERANCE:
        return f"the {found.mode} input is {found.input.tolist()}, not {recorded.input.tolist()}"
    if found.plan and not _agree(vars(found.plan).values(), vars(recorded.plan).values()):
        return "its recorded tube is not the one that its inputs give"
    if found.certificate != recorded.certificate:
        return f"certificate {recorded.certificate} was not in force, but {found.certificate}"
    if not np.abs(found.rest - recorded.rest).max() <= TOLERANCE:
        return f"the rest point is {found.rest.tolist()}, not {recorded.rest.tolist()}"
    return ""


class Auditor:
    """Each tick starts from what was recorded before it, so one difference does not spread.

    Three loops run. One follows the recording as the node did, and so also finds a broken rig.
    The others are set to its state for single steps: one is readable, and one solves.
    `other` and `other_model` replace the recorded settings and models in the loop that solves.
    """

    def __init__(
        self, system: System, other: System | None = None, other_model: Model | None = None
    ) -> None:
        self._system, self._other_model = system, other_model
        self.what_if, self._recorded = bool(other or other_model), _RecordedPlanner()
        self._checker = controller.Controller(system, self._recorded)
        self._readable = controller.Controller(system, self._recorded, readable=True)
        self._repeating = _RepeatingSolver(other or system)
        self._solver = Controller(other or system, self._repeating)
        self._previous: Any = None
        # Steps so far, and steps for which the inputs from before a restart are still guessed.
        self._steps = self._guessed = 0
        self._fresh = self._trusted = False

    def tick(self, status: Any, plan: Plan | None, model: Model | None) -> Finding:
        """Check one status, given the plan made in its tick and the model it names."""
        checker, previous = self._checker, self._previous
        self._previous = status
        if not status.mode:
            return Finding()
        follows = previous and (previous.run, previous.tick + 1) == (status.run, status.tick)
        if model is not None and model is not checker.model:
            checker.set_model(model)
        self._prepare(status, previous if follows else None)
        if status.mode != PLANNED:
            last = checker.last if follows and status.mode == FALLBACK else None
            plan = last.plan if last else None
        recorded = Decision(
            np.array(status.input),
            status.mode,
            status.reason,
            Estimate.from_flat(self._system, status.known),
            np.array(status.rest),
            plan if plan and status.plan_index < len(plan.inputs) else None,
            status.plan_index,
            certificate=status.certificate,
            asked=int(status.asked[0]) if len(status.asked) else None,
        )
        finding = Finding()
        complete = plan or status.mode not in (PLANNED, FALLBACK)
        # Of the stops, only that for a broken rig follows from a step.
        stepped = status.mode != STOP or status.suspect
        if model and (follows or status.restarted) and complete and stepped:
            finding = self._check(status, recorded)
        if status.mode == STOP:
            wrong = np.abs(status.input - self._system.stop_command).max() > TOLERANCE
            problem = "it is not the stop command" if wrong else finding.problem
            finding = replace(finding, problem=problem, accounted=True)
        self._adopt(status, recorded, finding.checked)
        return finding

    def _prepare(self, status: Any, previous: Any) -> None:
        """Do what the node did between the last step and this one."""
        checker, system = self._checker, self._system
        if status.restarted:
            inherited = decision_from(system, np.array(status.inherited))
            checker.reset(inherited and taken_over(checker, inherited))
            self._guessed = 0 if checker.last else system.family.dynamics.queued + 1
        if status.interrupted:
            checker.interrupt(status.skipped)
        late = previous and previous.lateness_ms / 1e3 > 2 * system.timing.jitter
        self._fresh = bool(previous and len(previous.measured))
        self._trusted = not (status.interrupted or self._guessed or (late and not status.restarted))
        self._guessed = max(self._guessed - 1, 0)

    def _align(self, loop: controller.Controller, model: Model | None = None) -> None:
        """Put another loop where the checker is."""
        checker = self._checker
        loop.reset(checker.last, self._fresh)
        if not self._trusted:
            loop.interrupt()
        loop.monitor = copy.deepcopy(checker.monitor)
        loop.tubes.follow(checker.tubes, model)
        loop.plausibility.allow_for(loop.model.found_forces)

    def _check(self, status: Any, recorded: Decision) -> Finding:
        checker, last = self._checker, self._checker.last
        measured, desired = (
            np.array(values) if len(values) else None
            for values in (status.measured, status.desired)
        )
        arguments = measured, status.age, desired, status.hold
        self._recorded.plan = recorded.plan if status.mode == PLANNED else None
        self._recorded.certificate = status.certificate
        unusual = status.suspect or status.tube_norm > 1 or not last or last.mode != status.mode
        stride, problem = 2 ** ((1 + self._steps // _READABLE_STEPS).bit_length() - 1), ""
        if readable := bool(self._steps % stride == 0 or unusual):
            self._align(self._readable)
            if problem := _disagreement(self._readable.step(*arguments), recorded):
                problem = f"by the readable code, {problem}"
        self._steps += 1
        solves = status.mode != STOP and (self.what_if or not status.solver_missed)
        if solves:
            self._align(self._solver, self._other_model)
        checked = checker.step(*arguments)
        solved = self._solve(status, arguments[:3]) if solves else None
        problem = _disagreement(checked, recorded) or problem
        tube = checked.plan if checked.mode == PLANNED else None
        return Finding(problem, checked, solved, True, tube, readable)

    def _solve(self, status: Any, arguments: tuple[Any, ...]) -> Decision:
        loop = self._solver
        loop.goal = np.array(status.goal)
        loop.planner.restore(np.array(status.warm))
        self._repeating.evaluations = np.inf if self.what_if else status.evaluations
        # Reasons to wait that come from a longer past than one step has.
        waits = status.reason.startswith((NO_SAFE_SET, "waiting")) or WAITING in status.reason
        measured, age, desired = arguments
        return loop.step(measured, age, desired, status.reason if waits else status.hold)

    def _adopt(self, status: Any, recorded: Decision, checked: Decision | None) -> None:
        checker = self._checker
        if checked is None or checked.mode == STOP:
            checker.reset(recorded, len(status.measured) > 0)
        checker.last = recorded
        checker.record_lateness(status.lateness_ms / 1e3)
        checker.monitor.caution = status.caution
        checker.tubes.set_caution(status.caution)
        if status.mode != STOP:
            checker.tubes.current = checker.tubes.numbered(status.certificate) or checker.tube
