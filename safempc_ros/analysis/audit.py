"""Runs recorded ticks through the control loop again."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.model.learned import Model
from ..core.planning.planner import Controller
from ..core.planning.problem import Proposal, Request
from ..core.planning.solvers import make_solver
from ..core.planning.sqp import SqpSolver
from ..core.safety.certifier import Plan
from ..core.safety.controller import (
    DISTRUSTED,
    FALLBACK,
    PLANNED,
    STOP,
    Decision,
    SolverUnavailableError,
)
from ..core.safety.system import System
from ..core.safety.tube import Start, Tube

TOLERANCE = 1e-9


class _RecordedSolver:
    """Proposes the recorded plan's inputs, so that the loop certifies them afresh."""

    plan: Plan | None = None

    def solve(self, tube: Tube, request: Request) -> Proposal:
        if self.plan is None:
            raise SolverUnavailableError("no plan was recorded")
        return Proposal(self.plan.inputs, request.warm)


@dataclass(frozen=True)
class Finding:
    """One tick, checked.

    Attributes:
        problem: Why the recorded command is not justified. Empty if it is.
        checked: What the loop decides from the recorded plan; None if the bag lacks something.
        solved: What it decides when it solves for itself; None if a deadline was missed too.
        accounted: Whether the command was checked at all.
        tube: The plan that was made in this tick, if it passed.
    """

    problem: str = ""
    checked: Decision | None = None
    solved: Decision | None = None
    accounted: bool = False
    tube: Any = None


class Auditor:
    """Each tick starts from what was recorded before it, so one difference does not spread.

    `other` and `other_model` replace the recorded settings and models in the loop that solves.
    """

    def __init__(
        self, system: System, other: System | None = None, other_model: Model | None = None
    ) -> None:
        self._system, self._other_model, self.what_if = (
            system,
            other_model,
            bool(other or other_model),
        )
        self._recorded = _RecordedSolver()
        self._checker = Controller(system, self._recorded)
        self._solver = Controller(other or system, make_solver(other or system))
        self._previous: Any = None
        self._before = system.backup.rest_input

    def tick(self, status: Any, plan: Plan | None, model: Model | None) -> Finding:
        """Check one status, given the plan made in its tick and the model it names."""
        checker, previous = self._checker, self._previous
        self._previous = status
        if not status.mode:
            return Finding()
        if status.restarted:
            checker.reset()
        if model is not None and model is not checker.model:
            checker.set_model(model)
        follows = previous is not None and (previous.run, previous.tick + 1) == (
            status.run,
            status.tick,
        )
        last, finding = checker.last, Finding()
        known_plan = (
            plan
            if status.mode == PLANNED
            else last.plan
            if last and follows and status.mode == FALLBACK
            else None
        )
        if status.mode == STOP:
            wrong = np.abs(status.input - self._system.stop_command).max() > TOLERANCE
            finding = Finding("it is not the stop command" if wrong else "", accounted=True)
        elif (
            model
            and (follows or status.restarted)
            and (known_plan or status.mode not in (PLANNED, FALLBACK))
        ):
            finding = self._check(status, plan)
        self._adopt(status, known_plan, last)
        return finding

    def _check(self, status: Any, plan: Plan | None) -> Finding:
        checker, solver = self._checker, self._solver
        if np.isnan(status.tube_norm):
            checker.interrupt()
        measured, desired = (
            np.array(values) if len(values) else None
            for values in (status.measured, status.desired)
        )
        arguments = (
            measured,
            status.age,
            desired,
            DISTRUSTED if status.reason == DISTRUSTED else status.hold,
        )
        checker.goal = solver.goal = np.array(status.goal)

        solved = None
        if self.what_if or not status.solver_missed:
            warm, model = solver.warm, self._other_model or checker.model
            solver.reset(
                checker.last, self._before, not np.isnan(status.tube_norm) and not self.what_if
            )
            solver.monitor = copy.deepcopy(checker.monitor)
            if (solver.model, solver.tube.caution) != (model, checker.tube.caution):
                solver.tube = Tube(solver.system, model, checker.tube.caution)
            solver.warm = (
                warm.refill(np.array(status.warm)) if len(status.warm) == len(warm.flat()) else warm
            )
            if isinstance(solver.solver, SqpSolver) and not self.what_if:
                solver.solver.allowance = status.evaluations
            solved = solver.step(*arguments)

        self._recorded.plan = plan if status.mode == PLANNED else None
        checked, problem = checker.step(*arguments), ""
        if checked.mode != status.mode:
            problem = (
                "its plan cannot be certified"
                if status.mode == PLANNED
                else f"the mode should have been {checked.mode}"
            )
        elif not np.abs(checked.input - status.input).max() <= TOLERANCE:
            problem = (
                f"the {status.mode} input is {checked.input.tolist()}, not {status.input.tolist()}"
            )
        elif (
            plan
            and checked.plan
            and not (
                np.allclose(plan.centres, checked.plan.centres)
                and np.allclose(plan.shapes, checked.plan.shapes)
            )
        ):
            problem = "its recorded tube is not the one that its inputs give"
        tube = checked.plan if checked.mode == PLANNED else None
        return Finding(problem, checked, solved, True, tube)

    def _adopt(self, status: Any, plan: Plan | None, last: Decision | None) -> None:
        checker, system = self._checker, self._system
        self._before = last.input if last else system.backup.rest_input
        start = Start(np.array(status.estimate), system.noise_shape, self._before)
        decision = Decision(
            np.array(status.input), status.mode, status.reason, start, plan, status.plan_index
        )
        if plan is not None and status.plan_index >= len(plan.inputs):
            decision = replace(decision, plan=None)
        checker.reset(decision, self._before, len(status.measured) > 0)
        if checker.tube.caution != status.caution:
            checker.monitor.caution = status.caution
            checker.tube = Tube(system, checker.model, status.caution)
