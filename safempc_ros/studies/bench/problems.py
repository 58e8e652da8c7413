"""Fixed problems for the benchmark, and the time a solver takes on them."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...core.planning.problem import Request, Solver, Warm
from ...core.safety.certified import under
from ...core.safety.controller import PLANNED, Decision
from ...core.safety.system import System
from ...core.safety.tube import Tube
from ...loop.episode import Episode
from ...loop.simulation import Simulation
from ...plants.loader import Plant
from ...plants.simulator import Simulator


class Problem(NamedTuple):
    """All that one step depends on."""

    tube: Tube
    measured: Array
    warm: Warm | None
    last: Decision | None


class Timings(NamedTuple):
    """Per problem: milliseconds, and whether it gave a certified plan."""

    total: Array
    certified: Array

    def summary(self, prefix: str) -> dict[str, float]:
        """The figures that the benchmark reports."""
        return spread(prefix, self.total) | {f"{prefix}_certified": float(self.certified.mean())}


def spread(prefix: str, milliseconds: Array) -> dict[str, float]:
    """The median, the 99th percentile and the largest of some times."""
    return {
        f"{prefix}_ms_median": float(np.median(milliseconds)),
        f"{prefix}_ms_p99": float(np.percentile(milliseconds, 99)),
        f"{prefix}_ms_max": float(milliseconds.max()),
    }


def record_episode(simulation: Simulation) -> list[Problem]:
    """Run one episode from the start, and keep each step's problem."""
    controller, simulator, problems = simulation.controller, simulation.simulator, []
    simulator.reset()
    controller.reset()
    for _ in range(simulation.system.task.steps):
        measured = simulator.measure()
        problems.append(
            Problem(controller.tube, measured, controller.planner.warm, controller.last)
        )
        decision = controller.step(measured)
        simulation.loop.observe(decision)
        simulator.step(decision.input)
    return problems


def declared_system(system: System) -> System:
    """With the plant file's certificate, as a controller is built."""
    return under(system, system.declared)


def _restore(controller: Controller, problem: Problem) -> None:
    controller.monitor.trust()
    controller.reset(problem.last, fresh=problem.last is not None)
    if controller.tube is not problem.tube:
        # A new model's one-time work, which `model_swap_ms` reports.
        controller.set_model(problem.tube.model, [problem.tube])
        controller.tubes.current = problem.tube
        controller.step(problem.measured)
        controller.reset(problem.last, fresh=problem.last is not None)
    controller.planner.warm = problem.warm


def timed_steps(solver: Solver, problems: list[Problem]) -> Iterator[tuple[float, bool]]:
    """Milliseconds of `Controller.step`, from reading to certified input, and if it planned."""
    controller = Controller(declared_system(problems[0].tube.system), solver)
    for problem in problems:
        _restore(controller, problem)
        began = time.perf_counter()
        decision = controller.step(problem.measured)
        yield 1e3 * (time.perf_counter() - began), decision.mode == PLANNED


def time_problems(solver: Solver, problems: list[Problem]) -> Timings:
    """One step per problem."""
    return Timings(*np.array(list(timed_steps(solver, problems))).T)


def requests(problems: list[Problem]) -> list[tuple[Tube, Request]]:
    """What a solver is asked in each of these steps."""
    controller, asked = Controller(declared_system(problems[0].tube.system), None), []
    for problem in problems:
        _restore(controller, problem)
        decision, planner = (
            controller.step(problem.measured, hold="only observing"),
            controller.planner,
        )
        asked.append((problem.tube, planner.request(problem.tube, decision.start, decision.rest)))
    return asked


def uncertified_episode(plant: Plant, policy: Callable[[Array], Array]) -> dict[str, Any]:
    """The summary of a simulated episode under a peer, which maps a reading to an input."""
    system, simulator, log = plant.system, Simulator(plant, 1), Episode()
    log.add_state(simulator.state, system.task.goal)
    for _ in range(system.task.steps):
        applied = system.backup.saturate(policy(simulator.measure()))
        simulator.step(applied)
        log.add_step(applied, "", "", 0.0)
        log.add_state(simulator.state, system.task.goal)
    return log.summary(system)
