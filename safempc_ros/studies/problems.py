"""Fixed problems for the benchmark, and the time a solver takes on them."""

import time
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.planning.planner import Controller
from ..core.planning.problem import Proposal, Request, Solver, Warm
from ..core.safety.controller import PLANNED, Decision
from ..core.safety.tube import Tube
from ..loop.episode import Episode
from ..loop.simulation import Simulation


class Problem(NamedTuple):
    """All that one step depends on."""

    tube: Tube
    measured: Array
    warm: Warm
    last: Decision | None


class Timings(NamedTuple):
    """Per problem: milliseconds in all and in the solver, whether it certified, its objective."""

    total: Array
    solving: Array
    certified: Array
    cost: Array

    def summary(self, prefix: str) -> dict[str, float]:
        """The figures that the benchmark reports."""
        return {
            f"{prefix}_ms_median": float(np.median(self.total)),
            f"{prefix}_ms_p99": float(np.percentile(self.total, 99)),
            f"{prefix}_ms_max": float(self.total.max()),
            f"{prefix}_certified": float(self.certified.mean()),
        }


def record_episode(simulation: Simulation) -> list[Problem]:
    """Run one episode from the start, and keep each step's problem."""
    simulation.return_to_start()
    controller, problems, log = simulation.controller, [], Episode()
    for _ in range(simulation.system.task.steps):
        tube, warm, last = controller.tube, controller.warm, controller.last
        measured = simulation.step(log).start.state[: simulation.system.prior.outputs]
        problems.append(Problem(tube, measured, warm, last))
    return problems


class _Stopwatch:
    def __init__(self, solver: Solver) -> None:
        self._solver, self.seconds, self.cost = solver, 0.0, np.nan

    def solve(self, tube: Tube, request: Request) -> Proposal:
        began = time.perf_counter()
        proposal = self._solver.solve(tube, request)
        self.seconds, self.cost = time.perf_counter() - began, proposal.cost
        return proposal


def time_problems(solver: Solver, problems: list[Problem]) -> Timings:
    """Time `Controller.step`, from state in to certified input out, once per problem."""
    watch, system, rows = _Stopwatch(solver), problems[0].tube.system, []
    controller = Controller(system, watch)
    for problem in [problems[0], *problems]:  # The first pass warms up, and is dropped.
        controller.monitor.trust()
        controller.reset(problem.last, fresh=problem.last is not None)
        controller.tube, controller.warm = problem.tube, problem.warm
        began = time.perf_counter()
        decision = controller.step(problem.measured)
        rows.append(
            (
                1e3 * (time.perf_counter() - began),
                1e3 * watch.seconds,
                decision.mode == PLANNED,
                watch.cost,
            )
        )
    return Timings(*np.array(rows[1:]).T)
