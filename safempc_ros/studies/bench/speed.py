"""The benchmark without ROS: `sqp` against `ipopt`, and the cost of learning."""

import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model.learned import Model
from ...core.planning.descent import minimise
from ...core.planning.objectives import task_objective
from ...core.planning.planner import Controller
from ...core.planning.problem import Layout, Request, Solver, durations
from ...core.planning.solvers import Solvers, make_solver
from ...core.planning.sqp import Program, SqpSolver
from ...core.safety.certifier import Proposal, certify
from ...core.safety.estimator import advance
from ...core.safety.system import System
from ...core.safety.tube import Tube
from ...learning.learner import Learner
from ...loop.simulation import Simulation
from ...plants.loader import Plant
from .problems import Problem, record_episode, requests, time_problems, uncertified_episode

_LEARNING_EPISODES = 4
_COMPLETION_ITERATIONS = 20


def _milliseconds(action: Callable[[], object], repeat: int = 50) -> float:
    return 1e3 * float(np.median(timeit.repeat(action, number=1, repeat=repeat)))


def closed_loop_cost(plant: Plant, model: Model, solver: Solver) -> float:
    """The cost of one episode with a fixed model."""
    simulation = Simulation(plant, 1, model)
    simulation.controller.planner.solver = solver
    return float(simulation.run(plant.system.task.steps).summary(plant.system)["cost"])


def _lqr(plant: Plant) -> dict[str, float]:
    """What a lab would try first: the backup policy's gain, aimed straight at the goal."""
    backup, task = plant.system.backup, plant.system.task
    policy = partial(backup, rest=backup.rest_at(task.goal[backup.free])[0])
    episode = uncertified_episode(plant, policy)
    return {
        "lqr_ms_median": _milliseconds(lambda: policy(task.start)),
        "lqr_closed_loop_cost": episode["cost"],
        "lqr_violations": episode["violations"],
    }


def _parts(solver: SqpSolver, problem: Problem, request: Request) -> dict[str, float]:
    tube, last = problem.tube, problem.last
    found, evaluations = solver.solve(tube, request), solver.evaluations
    assert last is not None
    program = solver.programs[solver.layouts[int(found.warm.cursor[0])]]
    guess = program.layout.guess(request.warm)
    parts: dict[str, Callable[[], object]] = {
        "estimator_ms": lambda: advance(tube, last.estimate, last.input, problem.measured),
        "solver_ms": lambda: solver.solve(tube, request),
        "gp_and_tube_ms": lambda: program.at.update(tube, request.start, guess),
    }
    if (inputs := found.inputs) is not None:
        parts["certifier_ms"] = lambda: certify(
            tube, request.start, Proposal(inputs, found.position)
        )
    return {name: _milliseconds(part, 5) for name, part in parts.items()} | {
        "evaluations": evaluations
    }


def _breakdown(solvers: Solvers, problems: list[Problem]) -> dict[str, float]:
    """Medians of each part, timed alone. The solver pays `gp_and_tube_ms` per evaluation."""
    later = [problem for problem in problems if problem.last]
    rows = [
        _parts(solvers.under(problem.tube.system), problem, request)
        for problem, (_, request) in zip(later, requests(later), strict=True)
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: float(np.median([row[name] for row in rows if name in row])) for name in names}


def _objective_gaps(sqp: Solver, ipopt: Solver, problems: list[Problem]) -> dict[str, float]:
    """How much more the whole objective is if the first input is ours, and not Ipopt's."""
    system, costs = problems[0].tube.system, []
    rest_of_plan = _Completion(system)
    for tube, request in requests(problems):
        found = [solver.solve(tube, request) for solver in (sqp, ipopt)]
        firsts = [each.inputs[0] for each in found if each.inputs is not None]
        if len(firsts) == len(found):
            costs.append([rest_of_plan.cost(tube, request, first) for first in firsts])
    ours, reference = np.transpose(costs)
    # Near the goal the objective is almost zero, so gaps are taken against its mean.
    gaps = (ours - reference) / np.abs(reference).mean()
    return {"objective_gap_mean": float(gaps.mean()), "objective_gap_max": float(gaps.max())}


class _Completion:
    """Minimises the objective over the performance trajectory, with its first input given."""

    def __init__(self, system: System) -> None:
        self._backup = system.backup
        layout = Layout(0, durations(system), 0, system.prior.inputs)
        self._program = Program(system, layout, task_objective(system))
        # A variable with no range cannot move.
        self._program.sub.ranges[: layout.inputs] = 0.0

    def cost(self, tube: Tube, request: Request, first: Array) -> float:
        program, backup = self._program, self._backup
        guess = program.layout.guess(request.warm)
        offset = request.start.state - backup.setpoint
        guess[: len(first)] = first - backup.rest_input - backup.gain @ offset
        with np.errstate(all="ignore"):
            return minimise(
                program.sub, partial(program.evaluate, tube, request), guess, _COMPLETION_ITERATIONS
            ).cost


def learned_problems(plant: Plant, episodes: int) -> tuple[list[Problem], Simulation]:
    """The steps of some episodes, after the first ones of a learning run."""
    simulation, problems = Simulation(plant), []
    list(simulation.episodes(_LEARNING_EPISODES))
    for _ in range(episodes):
        simulation.retrain()
        problems += record_episode(simulation)
    return problems, simulation


def compare(
    plant: Plant, problems: list[Problem], stride: int, closed_loop: bool = False
) -> dict[str, Any]:
    """`sqp` on all problems, and Ipopt on one in `stride`. The comparisons are on the latter."""
    system, model, few = plant.system, problems[-1].tube.model, problems[::stride]
    sqp, ipopt = (Solvers(system, task_objective(system), name) for name in ("sqp", "ipopt"))
    fast, slow = time_problems(sqp, problems), time_problems(ipopt, few)
    running = np.array([problem.last is not None for problem in problems])
    result = {
        "problems": len(problems),
        "points": len(model.posterior.points),
        **fast.summary("sqp"),
        "sqp_ms_p99_without_first_ticks": float(np.percentile(fast.total[running], 99)),
        "ipopt_problems": len(few),
        "ipopt_derivatives": "central differences of our own evaluation, by callback",
        **slow.summary("ipopt"),
        "speedup": float(np.median(slow.total) / np.median(fast.total[::stride])),
        **_objective_gaps(sqp, ipopt, few),
        "where": _breakdown(sqp, problems[::5]),
    }
    if closed_loop:
        result["sqp_closed_loop_cost"] = closed_loop_cost(plant, model, sqp)
        result["ipopt_closed_loop_cost"] = closed_loop_cost(plant, model, ipopt)
        result |= _lqr(plant)
    return result


def learning(simulation: Simulation) -> dict[str, float]:
    """Swapping a model in, and retraining on the run's transitions."""
    system, model, seen = (
        simulation.system,
        simulation.controller.model,
        simulation.learner.transitions,
    )
    solver = make_solver(system)
    controller = Controller(system, solver)

    def swap() -> None:
        # A copy, since the tubes of a model that it knows are kept.
        controller.set_model(replace(model))
        solver.under(controller.tube.system).prepare(controller.tube)
        controller.planner.aim(controller.tube)

    result = {"model_swap_ms": _milliseconds(swap, 10)}
    learner, began = Learner(system, model, seen), time.perf_counter()
    learner.retrain()
    return result | {"retrain_s": time.perf_counter() - began}
