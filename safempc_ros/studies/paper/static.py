"""Static exploration: the start state is a variable too, and the plant is put there."""

import numpy as np

from ...core.arrays import Array
from ...core.planning.descent import minimise
from ...core.planning.objectives import exploration
from ...core.planning.planner import Planner
from ...core.planning.problem import MARGIN, Layout
from ...core.planning.sqp import Program
from ...core.planning.subproblem import Point, Subproblem
from ...core.safety.certifier import Plan, Proposal, certify
from ...core.safety.estimator import known_from
from ...core.safety.system import System
from ...core.safety.tube import Tube

STARTS = 25
_ITERATIONS = 15


class StaticExplorer:
    """Finds the state and input of largest predictive deviation with a certified way back."""

    def __init__(self, system: System, seed: int, starts: int = STARTS) -> None:
        self._system, self._rng, self._starts = system, np.random.default_rng(seed), starts
        self._bounds, size = system.safe_set.bounds(), system.prior.states
        self._programs = []
        for horizon in system.planner.horizons:
            layout = Layout(horizon, (1,), 1, system.prior.inputs, start=size)
            program = Program(system, layout, exploration(np.zeros(system.prior.outputs)))
            margins = np.concatenate(
                [layout.margins(system), np.full(len(system.region.limits), MARGIN)]
            )
            self._programs.append(
                (program, Subproblem.of(program.sub.ranges, margins, np.ones(layout.size, bool)))
            )

    def choose(self, tube: Tube) -> Plan | None:
        """The best certified plan from random starts, at the longest horizon that has one."""
        system, rest = self._system, self._system.backup.rest_input
        size, region = system.prior.states, system.relative_constraints[1]
        origin = known_from(system, np.zeros(size), rest).start
        request = Planner(system, None).request(tube, origin, system.backup.home)
        for program, sub in self._programs:

            def evaluate(variables: Array, program: Program = program) -> Point:
                point = program.evaluate(tube, request, variables)
                slope = np.pad(region.normals, ((0, 0), (len(variables) - size, 0)))
                return point._replace(
                    rows=np.concatenate([point.rows, region.excess(variables[-size:])]),
                    row_slope=np.vstack([point.row_slope, slope]),
                )

            results = []
            for _ in range(self._starts):
                guess = np.zeros(program.layout.size)
                guess[: len(rest)] = (
                    self._rng.uniform(-0.5, 0.5, len(rest)) * sub.ranges[: len(rest)]
                )
                guess[-size:] = self._rng.uniform(*self._bounds)
                with np.errstate(all="ignore"):
                    results.append(minimise(sub, evaluate, guess, _ITERATIONS))
            for result in sorted(
                (each for each in results if each.feasible), key=lambda each: each.cost
            ):
                proposal = Proposal(result.answer.reshape(-1, len(rest)), np.zeros(0))
                if plan := certify(tube, origin._replace(state=result.variables[-size:]), proposal):
                    return plan
        return None
