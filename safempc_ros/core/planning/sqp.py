"""The default solver: a few condensed Gauss-Newton steps per safety horizon."""

import time
from functools import partial

import numpy as np

from ..arrays import Array
from ..safety.system import System
from ..safety.tube import Tube
from .cost_model import GaussNewton, cost_model
from .descent import Descent, Point
from .fast_descent import CompiledDescent
from .fast_linearisation import CompiledLinearisation, linearisation
from .horizons import search_horizons
from .objectives import Objective
from .problem import Layout, Proposal, Request, Result

_ITERATIONS = 6


class Program:
    """The planning problem of one layout, with all of its memory."""

    def __init__(
        self, system: System, layout: Layout, objective: Objective, iterations: int = _ITERATIONS
    ) -> None:
        self.layout, self._states = layout, system.prior.states
        self.cost = cost_model(system, layout, objective)
        self.at = linearisation(system, layout, self.cost.needs_variance)
        lower, upper = system.backup.input_bounds
        self.ranges = np.tile(upper - lower, (layout.size - layout.start) // layout.inputs)
        if layout.start:
            lower, upper = system.safe_set.bounds()
            self.ranges = np.concatenate([self.ranges, (upper - lower) / 4])
        steps = np.arange(layout.size) // layout.inputs
        costless = (steps >= layout.shared) & (steps < layout.safety)
        self.descent = Descent(self.ranges, layout.margins(system), costless, iterations)
        self.compiled = None
        if isinstance(self.at, CompiledLinearisation) and isinstance(self.cost, GaussNewton):
            self.compiled = CompiledDescent(self.at, self.descent, self.cost.weights)

    def evaluate(self, tube: Tube, request: Request, variables: Array) -> Point:
        """The local model. Its answer is the safety inputs."""
        at = self.at
        at.update(tube, request.start, variables)
        inputs = at.safety.path[:, self._states :].copy()
        return Point(*self.cost(at, tube.model, request), at.rows, at.row_slope, inputs)


class SqpSolver:
    """Proposes inputs from a few warm-started steps on each horizon that it tries.

    Attributes:
        deadline: When, on the monotonic clock, to settle for the best point so far.
        allowance: The same limit as a count of evaluations, by which replay repeats a solve.
        evaluations: How many the last solve took.
    """

    def __init__(self, system: System, objective: Objective) -> None:
        self.deadline, self.allowance, self.evaluations = np.inf, np.inf, 0
        self._exhaustive = system.task.objective == "filter"
        self._layouts = {horizon: Layout.of(system, horizon) for horizon in system.planner.horizons}
        self.programs = {
            horizon: Program(system, layout, objective) for horizon, layout in self._layouts.items()
        }

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""

        self.evaluations = 0

        def evaluate(program: Program, variables: Array) -> Point | None:
            if self.evaluations >= self.allowance or (
                self.evaluations and time.monotonic() > self.deadline
            ):
                return None
            self.evaluations += 1
            return program.evaluate(tube, request, variables)

        def one(layout: Layout, guess: Array, to_beat: float) -> Result:
            program = self.programs[layout.safety]
            if program.compiled:
                limits = to_beat, self.deadline, self.allowance, self.evaluations
                result, self.evaluations = program.compiled.minimise(tube, request, guess, limits)
                return result
            return program.descent.minimise(partial(evaluate, program), guess, to_beat)

        with np.errstate(all="ignore"):
            return search_horizons(self._layouts, one, request.warm, self._exhaustive)
