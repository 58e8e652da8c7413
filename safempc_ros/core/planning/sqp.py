"""The default solver: a few condensed Gauss-Newton steps per safety horizon.

The tube and the performance trajectory usually share only their first input. A quadratic objective
is then minimised once, without the tube, and each horizon only looks for the nearest safe input.
"""

import time
from functools import partial

import numpy as np

from ..arrays import Array
from ..model.curves import INPUT
from ..safety.system import System
from ..safety.tube import Tube
from .cost_model import GaussNewton, cost_model
from .descent import ASTRAY, Evaluate, minimise, minimise_quadratic
from .fast.records import CompiledSolver, linearisation
from .horizons import search_horizons
from .objectives import Objective, Quadratic, nearest_input
from .problem import (
    FIRST_INPUT_MARGIN,
    Layout,
    Request,
    Result,
    Solution,
    Warm,
    cold_start,
    durations,
)
from .reserves import reserves
from .subproblem import SMOOTH, Point, Subproblem

_ITERATIONS, _LEADING_ITERATIONS = 6, 4
# The cost of an input that the tube keeps about 2% of its range from the best one.
_HELD_BACK = 0.02**2


class Program:
    """The planning problem of one layout, with all of its memory."""

    def __init__(
        self, system: System, layout: Layout, objective: Objective, readable: bool = False
    ) -> None:
        self.layout, self._system = layout, system
        self.cost = cost_model(system, layout, objective)
        self.at = linearisation(system, layout, self.cost.needs_variance, readable)
        columns = np.arange(layout.size)
        self._costless = (columns >= layout.shared * layout.inputs) & (
            columns < layout.position.stop
        )
        self.sub = Subproblem.of(
            layout.ranges(system), layout.margins(system), self._costless, layout.soft_rows(system)
        )
        self.iterations = _ITERATIONS if layout.safety else _LEADING_ITERATIONS

    def reserve_for(self, tube: Tube) -> None:
        """Set the reserves that suit a model."""
        kept, inputs = reserves(tube), len(self._system.input_constraints.limits)
        step, stages = (
            np.pad(kept.states, (inputs, 0)),
            self.layout.performance - self.layout.first_wish,
        )
        hard = np.append(
            np.tile(step, self.layout.safety), kept.terminal[: None if self.layout.safety else 0]
        )
        self.sub.reserves[: len(hard)] = hard
        self.sub.reserves[len(self.sub.reserves) - self.sub.soft :] = np.tile(kept.wishes, stages)

    def minimise(self, evaluate: Evaluate, guess: Array, to_beat: float = np.inf) -> Result:
        """Descend in the way that suits the objective."""
        descend = minimise_quadratic if isinstance(self.cost, GaussNewton) else minimise
        return descend(self.sub, evaluate, guess, self.iterations, to_beat)

    def evaluate(self, tube: Tube, request: Request, variables: Array) -> Point:
        """The local model."""
        at, backup, size, pull = self.at, self._system.backup, len(request.start.state), None
        at.update(tube, request.start, variables)
        if self.layout.free:
            # The plan should end near its rest point.
            offset = at.ending[:size] - backup.state_at(at.ending[size:])
            slope = (
                at.ending_slope[:size] - backup.state_at(at.ending_slope[size:].T).T
            ) * self._costless
            # And its inputs should be smooth, since each change widens the tube.
            scale = SMOOTH**0.5 / backup.input_range
            changes = (np.diff(at.safety.path[:, size:], axis=0) * scale).ravel()
            moves = (
                np.diff(at.safety.path_slope[:, size:], axis=0) * scale[:, None] * self._costless
            )
            moves = moves.reshape(len(changes), len(variables))
            pull = (
                offset @ self._system.metric @ slope + changes @ moves,
                slope.T @ self._system.metric @ slope + moves.T @ moves,
            )
        answer = np.append(variables[self.layout.position], at.safety.path[:, size:])
        return Point(*self.cost(at, tube, request), at.rows, at.row_slope, answer, pull)


def shifted(system: System, warm: Warm) -> Warm:
    """The warm start for the next tick. Stages of several steps stay as they are."""
    single = (durations(system) or (1,) * len(warm.ahead)).count(1)
    warm.ahead[: single - 1] = warm.ahead[1:single]
    return warm


def solution(system: System, best: Result | None, warm: Warm) -> Solution:
    """A search's outcome. The position that was evaluated is the one to certify."""
    if best is None:
        return Solution(None, warm)
    free = len(warm.position)
    return Solution(
        best.answer[free:].reshape(-1, system.prior.inputs),
        shifted(system, warm),
        best.cost,
        best.answer[:free],
    )


class SqpSolver:
    """Proposes inputs from a few warm-started steps on each horizon that it tries.

    Attributes:
        deadline: When, on the monotonic clock, to settle for the best point so far.
        allowance: The same limit as a count of evaluations, by which replay repeats a solve.
        evaluations: How many the last solve took.
        exhaustive_above: That of `search_horizons`, in an array that the compiled solver reads.
    """

    def __init__(self, system: System, objective: Objective, readable: bool = False) -> None:
        self.deadline, self.allowance, self.evaluations = np.inf, np.inf, 0
        self._tried = False
        self._prepared: Tube | None = None
        self._system, self.exhaustive_above = system, np.array([np.inf])
        self.layouts = [Layout.of(system, horizon) for horizon in reversed(system.planner.horizons)]
        longest, self.leading = self.layouts[-1], None
        if (
            isinstance(objective, Quadratic)
            and longest.shared == 1 < longest.performance
            and system.learning.physics
        ):
            self.leading = Program(
                system, Layout(0, longest.durations, 0, longest.inputs), objective, readable
            )
            self.layouts = [
                Layout(each.safety, (1,), 1, each.inputs, each.free) for each in self.layouts
            ]
            objective = nearest_input(system)
        self.programs = {each: Program(system, each, objective, readable) for each in self.layouts}
        self._compiled = None if readable else CompiledSolver.of(system, self)

    def prepare(self, tube: Tube) -> None:
        """Do what a new model needs once. Otherwise its first solve does."""
        self._prepared = tube
        # A dead band makes the descents rough, so that one challenger a tick is too slow to win.
        is_rough = self.leading is not None and tube.bound.band.swing[:, INPUT].any()
        usual = _HELD_BACK if is_rough else np.inf
        self.exhaustive_above[0] = 0.0 if self._system.task.objective == "filter" else usual
        for program in filter(None, [self.leading, *self.programs.values()]):
            program.reserve_for(tube)

    def solve(self, tube: Tube, request: Request) -> Solution:
        """Propose inputs for one step."""
        if tube is not self._prepared:
            self.prepare(tube)
        if self._compiled and tube.compiled:
            found, self.evaluations = self._compiled.solve(
                tube, request, self.deadline, self.allowance
            )
            return found
        self.evaluations, warm = 0, Warm(*(part.copy() for part in request.warm))
        with np.errstate(all="ignore"):
            if self.leading is None:
                return solution(self._system, self._search(tube, request, warm), warm)
            cost, desired = self._lead(self.leading, tube, request, warm)
            ahead, targets, start = warm.ahead.copy(), request.targets.copy(), request.start
            targets[0, len(start.state) :] = desired
            # An input that was held back is likely to be again, and near where it was.
            before = start.state[-len(desired) :] if tube.dynamics.queued else start.previous_input
            warm.ahead[0] = (before if warm.cursor[2] else desired) - self._law(start.state)
            best = self._search(tube, request._replace(targets=targets), warm)
            warm.ahead[:] = ahead
            return solution(self._system, best and best._replace(cost=cost), warm)

    def _last_rest(self, warm: Warm) -> Warm:
        """The backup policy towards where the last plan ends."""
        rest = self._system.backup.rest_at(warm.position)[0]
        return cold_start(self._system, rest if np.isfinite(rest).all() else None)

    def _law(self, state: Array) -> Array:
        backup = self._system.backup
        return np.asarray(backup.rest_input + backup.gain @ (state - backup.setpoint))

    def _lead(
        self, program: Program, tube: Tube, request: Request, warm: Warm
    ) -> tuple[float, Array]:
        """The least cost without a tube, and its first input. Distances from it get its metric."""
        backup, m, curvatures = (
            self._system.backup,
            program.layout.inputs,
            [np.diag(self._system.backup.input_range**-2.0)],
        )

        def evaluate(variables: Array) -> Point | None:
            point = self._evaluate(program, tube, request, variables)
            curvatures.extend([point.hessian[:m, :m]] if point and np.isfinite(point.cost) else [])
            return point

        descend = partial(minimise_quadratic, program.sub, evaluate, iterations=program.iterations)
        if not (result := descend(program.layout.guess(warm), astray=2 * ASTRAY)).feasible:
            # The last trajectory has run away, so begin with one that stops.
            result = descend(program.layout.guess(self._last_rest(warm)))
        program.layout.store(result.variables, warm)
        metric = curvatures[-1] / (curvatures[-1].diagonal() * backup.input_range**2).max()
        for each in self.programs.values():
            assert isinstance(each.cost, GaussNewton)
            each.cost.on_inputs[0] = 2 * metric + np.diag(1e-4 * backup.input_range**-2.0)
        inside = 2 * FIRST_INPUT_MARGIN * backup.input_range
        lower, upper = backup.input_bounds
        return result.cost, np.clip(
            self._law(request.start.state) + warm.ahead[0], lower + inside, upper - inside
        )

    def _evaluate(
        self, program: Program, tube: Tube, request: Request, variables: Array
    ) -> Point | None:
        # A plan needs one evaluation of the tube, whatever the time.
        needed = self.evaluations == 0 or (
            self.leading is not None and program is not self.leading and not self._tried
        )
        if not needed and (self.evaluations >= self.allowance or time.monotonic() > self.deadline):
            return None
        self.evaluations, self._tried = self.evaluations + 1, program is not self.leading
        return program.evaluate(tube, request, variables)

    def _search(self, tube: Tube, request: Request, warm: Warm) -> Result | None:
        def one(layout: Layout, guess: Array, to_beat: float) -> Result:
            program = self.programs[layout]
            return program.minimise(partial(self._evaluate, program, tube, request), guess, to_beat)

        if best := search_horizons(self.layouts, one, warm, self.exhaustive_above[0]):
            return best
        # The backup policy is the guess that is least likely to be out of bounds.
        warm.safety[:], warm.ahead[0] = 0.0, self._last_rest(warm).ahead[0]
        return search_horizons(self.layouts, one, warm, self.exhaustive_above[0])
