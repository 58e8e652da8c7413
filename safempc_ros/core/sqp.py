"""The default solver: a few condensed Gauss-Newton steps per safety horizon."""

import numpy as np

from .arrays import Array
from .cost_model import cost_model
from .descent import Descent, Point
from .horizons import search_horizons
from .native.planning import linearisation
from .objectives import Objective
from .problem import Layout, Proposal, Request, Result
from .system import System
from .tube import Tube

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
        self._descent = Descent(self.ranges, layout.margins(system), costless, iterations)

    def evaluate(self, tube: Tube, request: Request, variables: Array) -> Point:
        """The local model. Its answer is the safety inputs."""
        at = self.at
        at.update(tube, request.start, variables)
        inputs = at.safety.path[:, self._states :].copy()
        return Point(*self.cost(at, tube.model, request), at.rows, at.row_slope, inputs)

    def solve(self, tube: Tube, request: Request, guess: Array, to_beat: float = np.inf) -> Result:
        """Descend from a guess."""
        return self._descent.minimise(lambda v: self.evaluate(tube, request, v), guess, to_beat)


class SqpSolver:
    """Proposes inputs from a few warm-started steps on each horizon that it tries."""

    def __init__(self, system: System, objective: Objective) -> None:
        self._exhaustive = system.task.objective == "filter"
        self._layouts = {horizon: Layout.of(system, horizon) for horizon in system.planner.horizons}
        self.programs = {horizon: Program(system, layout, objective) for horizon, layout in self._layouts.items()}

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""

        def one(layout: Layout, guess: Array, to_beat: float) -> Result:
            return self.programs[layout.safety].solve(tube, request, guess, to_beat)

        with np.errstate(all="ignore"):
            return search_horizons(self._layouts, one, request.warm, self._exhaustive)
