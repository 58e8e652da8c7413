"""The default solver: a few condensed Gauss-Newton steps per safety horizon."""

import numpy as np

from .arrays import Array
from .cost_model import cost_model
from .descent import Descent, Point, Result
from .native.planning import linearisation
from .objectives import Objective
from .problem import Layout, Proposal, Request
from .system import System
from .tube import Tube

_ITERATIONS = 8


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
        self._descent = Descent(self.ranges, layout.margins(system), iterations)

    def evaluate(self, tube: Tube, request: Request, variables: Array) -> Point:
        """The local model. Its answer is the safety inputs."""
        at = self.at
        at.update(tube, request.start, variables)
        inputs = at.safety.path[:, self._states :].copy()
        return Point(*self.cost(at, tube.model, request), at.rows, at.row_slope, inputs)

    def solve(self, tube: Tube, request: Request, guess: Array) -> Result:
        """Descend from a guess."""
        return self._descent.minimise(lambda v: self.evaluate(tube, request, v), guess)


class SqpSolver:
    """Proposes the longest feasible horizon, or in filter mode the one nearest the wish."""

    def __init__(self, system: System, objective: Objective) -> None:
        self._system = system
        self.programs = [
            Program(system, Layout.of(system, horizon), objective)
            for horizon in system.planner.horizons
        ]

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""
        longest, filtering = self._system.planner.safety_horizon, self._system.task.objective == "filter"
        best = Proposal((), np.zeros_like(request.warm), np.inf)
        with np.errstate(all="ignore"):
            for program in self.programs:
                layout = program.layout
                result = program.solve(tube, request, layout.guess(request.warm, longest))
                if result.feasible and result.cost < best.cost:
                    warm = layout.remember(result.variables, request.warm, longest)
                    best = Proposal((result.answer,), warm, result.cost)
                    if not filtering or result.cost < 1e-8:
                        break
        return best
