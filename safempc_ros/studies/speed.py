"""The benchmark without ROS: `sqp` against `ipopt`, and the cost of learning."""

import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.model.learned import Model, Transition
from ..core.planning.ipopt import HESSIANS, IpoptSolver
from ..core.planning.objectives import task_objective
from ..core.planning.planner import Controller
from ..core.planning.problem import Request, Solver
from ..core.planning.sqp import SqpSolver
from ..core.safety.certifier import certify
from ..core.safety.tube import Start
from ..learning.learner import Learner
from ..loop.simulation import Simulation
from ..plants.loader import Plant, load_plant
from .problems import Problem, record_episode, time_problems

_LEARNING_EPISODES = 4
_HESSIAN_TRIALS = 5


def _milliseconds(action: Callable[[], object], repeat: int = 50) -> float:
    return 1e3 * float(np.median(timeit.repeat(action, number=1, repeat=repeat)))


def _closed_loop_cost(plant: Plant, model: Model, solver: Solver) -> float:
    simulation = Simulation(plant, 1, model)
    simulation.controller.solver = solver
    return float(simulation.run(plant.system.task.steps).summary(plant.system)["cost"])


def _breakdown(solver: SqpSolver, problems: list[Problem]) -> dict[str, float]:
    """Medians of each part, timed alone. The first two are paid once per evaluation."""
    rows = []
    for tube, measured, warm, last in problems[::5]:
        system, rest = tube.system, tube.system.backup.rest_input
        request = Request(
            Start(measured, system.noise_shape, last.input if last else rest),
            system.task.goal,
            rest,
            warm,
        )
        inputs, program = solver.solve(tube, request).inputs, solver.programs[int(warm.cursor[0])]
        guess = program.layout.guess(warm)
        parts = [
            lambda: program.at.update(tube, request.start, guess),  # noqa: B023
            lambda: program.cost(program.at, tube.model, request),  # noqa: B023
            lambda: certify(tube, request.start, inputs),  # noqa: B023
        ]
        rows.append([solver.evaluations, *(_milliseconds(part, 5) for part in parts)])
    names = "evaluations", "gp_and_tube_ms", "objective_ms", "certifier_ms"
    return dict(zip(names, np.median(rows, axis=0).tolist(), strict=True))


def compare(
    overrides: dict[str, Any], episodes: int, stride: int
) -> tuple[dict[str, Any], Simulation]:
    """Both solvers on the steps of a cart-pole learning run that have 150 points."""
    plant = load_plant("cartpole", overrides)
    system, simulation, problems = plant.system, Simulation(plant), []
    list(simulation.episodes(_LEARNING_EPISODES))
    for _ in range(episodes):
        simulation.retrain()
        problems += record_episode(simulation)
    problems, objective = problems[::stride], task_objective(system)
    sqp, trials = SqpSolver(system, objective), problems[:: len(problems) // _HESSIAN_TRIALS or 1]
    fast = time_problems(sqp, problems)
    candidates = {
        name: IpoptSolver(system, objective, name)
        for name in (HESSIANS if stride == 1 else HESSIANS[:1])
    }
    tried = {
        name: float(np.median(time_problems(solver, trials).total))
        for name, solver in candidates.items()
    }
    hessian = min(tried, key=lambda name: tried[name])
    slow, model = time_problems(candidates[hessian], problems), simulation.controller.model
    both = (fast.certified * slow.certified) > 0
    # Near the goal the objective is almost zero, so gaps are taken against its mean.
    gaps = (fast.cost[both] - slow.cost[both]) / np.abs(slow.cost[both]).mean()
    result = {
        "problems": len(problems),
        "points": len(model.posterior.points),
        **fast.summary("sqp"),
        **slow.summary("ipopt"),
        "speedup": float(np.median(slow.total) / np.median(fast.total)),
        "ipopt_hessian": hessian,
        "ipopt_ms_by_hessian": tried,
        "objective_gap_mean": float(gaps.mean()),
        "objective_gap_max": float(gaps.max()),
        "where": {"solver_ms": float(np.median(fast.solving)), **_breakdown(sqp, problems)},
    }
    if stride == 1:
        result["sqp_closed_loop_cost"] = _closed_loop_cost(plant, model, sqp)
        result["ipopt_closed_loop_cost"] = _closed_loop_cost(plant, model, candidates[hessian])
    return result, simulation


def learning(simulation: Simulation) -> dict[str, float]:
    """Swapping a model in, and retraining on the run's transitions and on 100,000."""
    system, model, seen = (
        simulation.system,
        simulation.controller.model,
        simulation.learner.transitions,
    )
    rng, controller, result = np.random.default_rng(0), Controller(system, None), {}
    result["model_swap_ms"] = _milliseconds(lambda: controller.set_model(model))

    def blurred(transition: Transition) -> Transition:
        return transition._replace(
            following=transition.following + 1e-4 * rng.standard_normal(system.prior.outputs)
        )

    for name, past in (
        ("retrain_s", seen),
        ("retrain_100000_s", [blurred(seen[k % len(seen)]) for k in range(100_000)]),
    ):
        learner, began = Learner(system, model, past), time.perf_counter()
        learner.retrain()
        result[name] = time.perf_counter() - began
    return result
