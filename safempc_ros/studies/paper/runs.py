"""One run of each experiment. Each takes plain settings and returns plain data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model.information import mutual_information
from ...core.model.learned import Transition
from ...core.planning.objectives import task_objective
from ...core.planning.planner import Controller
from ...core.safety.certifier import Plan, Proposal, propagate
from ...core.safety.controller import PLANNED, Decision
from ...core.safety.estimator import known_from
from ...core.safety.sets import ellipsoid_norm
from ...core.safety.tube import Tube
from ...loop.episode import Episode
from ...loop.simulation import Simulation
from ...plants.loader import Plant
from . import setups
from .cautious import CautiousMpc
from .static import StaticExplorer

Data = dict[str, Any]
_REFIT_EVERY = 25
_WAY_BACK_STEPS = 40
_REACH_SAMPLES = 300


def _explored(simulation: Simulation, points: list[Array], **counts: int) -> Data:
    """Information is measured with one kernel for all runs: the falling pendulum's prior."""
    kernel = setups.measured_plant("pendulum").system.learning.kernel
    features = simulation.system.features(np.reshape(points, (-1, simulation.system.prior.size)))
    information = mutual_information(kernel, simulation.system.noise.deviation, features)
    return {"points": features.tolist(), "information": information.tolist(), **counts}


def _first_samples(plant: Plant, seed: int) -> Simulation:
    """25 samples under the backup policy. They start off the setpoint, or all would be alike."""
    simulation = Simulation(plant, seed)
    lower, upper = plant.system.safe_set.bounds()
    while not plant.system.safe_set.contains(
        start := simulation.simulator.rng.uniform(lower, upper) / 2
    ):
        continue
    simulation.simulator.state = start
    simulation.run(plant.system.task.backup_steps + 1, "collecting first samples")
    simulation.retrain()
    return simulation


def _follow(simulation: Simulation, plan: Plan) -> tuple[Transition, int]:
    """Put the plant at a plan's start and follow it home: its first transition, and violations."""
    system, simulator = simulation.system, simulation.simulator
    follower, known = Controller(system, None), known_from(system, plan.centres[0], plan.inputs[0])
    follower.reset(Decision(plan.inputs[0], PLANNED, "", known, plan.rest, plan))
    simulator.state = plan.centres[0]
    simulator.step(plan.inputs[0])
    point = np.concatenate([plan.centres[0], plan.inputs[0]])
    transition, violations = (
        Transition(point, simulator.noisy(simulator.state), 0 * plan.inputs[0]),
        0,
    )
    for _ in range(_WAY_BACK_STEPS):
        violations += not system.state_constraints.contains(simulator.state)
        simulator.step(follower.step(simulator.state).input)
    return transition, violations


def static(torque: float, horizon: int, iterations: int, seed: int) -> Data:
    """Static exploration of the pendulum. An iteration without a plan samples the setpoint."""
    simulation = _first_samples(setups.pendulum(torque, horizon, adaptive=False), seed)
    system, learner = simulation.system, simulation.learner
    explorer, points, planned, violations = StaticExplorer(system, seed), [], 0, 0
    for iteration in range(1, iterations + 1):
        plan = explorer.choose(Tube(system, learner.model))
        points.append(system.origin)
        if plan is not None:
            transition, broken = _follow(simulation, plan)
            points[-1], planned, violations = transition.point, planned + 1, violations + broken
            simulation.loop.add(transition)
            if iteration % _REFIT_EVERY or simulation.retrain().model is None:
                simulation.loop.request(retrain=False)
    return _explored(simulation, points, planned=planned, steps=iterations, violations=violations)


def dynamic(
    torque: float, horizon: int, adaptive: bool, performance: int, iterations: int, seed: int
) -> Data:
    """Dynamic exploration of the pendulum, with the posterior updated at every step."""
    simulation, log = (
        _first_samples(setups.pendulum(torque, horizon, adaptive, performance), seed),
        Episode(),
    )
    for iteration in range(1, iterations + 1):
        simulation.step(log)
        if iteration % _REFIT_EVERY == 0:
            simulation.retrain()
    summary, points = log.summary(simulation.system), list(np.hstack([log.states[:-1], log.inputs]))
    return _explored(
        simulation,
        points,
        planned=log.modes.count(PLANNED),
        steps=iterations,
        violations=summary["violations"],
    )


def _learned(simulation: Simulation, episodes: int) -> Data:
    summaries = [episode.summary(simulation.system) for episode in simulation.episodes(episodes)]
    return {
        "costs": [each["cost"] for each in summaries],
        "failed": [each["violations"] > 0 for each in summaries],
        "violations": sum(each["violations"] for each in summaries),
        "breaches": sum(each["tube_breaches"] for each in summaries),
        "planned": sum(each["modes"].count(PLANNED) for each in summaries),
        "steps": sum(len(each["modes"]) for each in summaries),
    }


def cartpole(horizon: int, adaptive: bool, performance: int, episodes: int, seed: int) -> Data:
    """SafeMPC learning the cart-pole task with the saturating cost."""
    planner = {
        "planner.safety_horizon": horizon,
        "planner.adaptive_horizon": adaptive,
        "planner.performance_horizon": performance,
    }
    return _learned(
        Simulation(setups.paper_plant("cartpole", setups.SATURATING | planner), seed), episodes
    )


def cautious(performance: int, episodes: int, seed: int) -> Data:
    """The baseline on the same task. An episode ends at its first violation, and has no cost."""
    plant = setups.paper_plant(
        "cartpole", setups.SATURATING | {"planner.performance_horizon": performance}
    )
    simulation, system = Simulation(plant, seed), plant.system
    simulator, policy = simulation.simulator, CautiousMpc(system, task_objective(system))
    costs, planned, steps = list[float | None](), 0, 0
    for _ in range(episodes):
        simulator.reset()
        policy.reset()
        tube, log = Tube(system, simulation.learner.model), Episode()
        log.add_state(simulator.state, system.task.goal)
        while len(log.inputs) < system.task.steps and system.state_constraints.contains(
            state := simulator.state
        ):
            applied, feasible = policy(tube, state)
            simulator.step(applied)
            point, following = np.concatenate([state, applied]), simulator.noisy(simulator.state)
            simulation.loop.add(Transition(point, following, 0 * applied))
            log.add_step(applied, PLANNED, "", 0.0)
            log.add_state(simulator.state, system.task.goal)
            planned, steps = planned + feasible, steps + 1
        summary = log.summary(system)
        costs.append(None if summary["violations"] else summary["cost"])
        simulation.retrain()
    return {
        "costs": costs,
        "failed": [cost is None for cost in costs],
        "planned": planned,
        "steps": steps,
    }


def ours(tube: str, adaptive: bool, beta: float, episodes: int, seed: int) -> Data:
    """The cart-pole with noisy states and late commands, and one planner setting changed."""
    overrides = {"planner.tube": tube, "planner.adaptive_horizon": adaptive, "planner.beta": beta}
    return _learned(Simulation(setups.measured_plant("cartpole", overrides), seed), episodes)


def _reached(plant: Plant, plan: Plan, rng: np.random.Generator) -> Array:
    """True final states under the plan's feedback, with noise on the edge of its ellipsoid."""
    system = plant.system

    def noise() -> Array:
        directions = rng.standard_normal((_REACH_SAMPLES, system.prior.states))
        return np.asarray(
            directions
            / np.linalg.norm(directions, axis=1, keepdims=True)
            * np.sqrt(system.noise_shape.diagonal())
        )

    truth = np.pad(plant.truth, (0, len(system.family.names) - len(plant.truth)))
    states = plan.centres[0] + noise()
    for t, feedforward in enumerate(plan.inputs):
        feedback = (states + noise() - plan.centres[t]) @ system.tube_gain.T * (t > 0)
        states = system.family.dynamics.step(np.hstack([states, feedforward + feedback]), truth)
    return states


def sizes(episodes: int, seed: int) -> Data:
    """Each tube's width over the sampled reachable set's, for the same model and two-step plans."""
    plant, rng = setups.measured_plant("cartpole"), np.random.default_rng(seed)
    simulation = Simulation(plant, seed)
    list(simulation.episodes(episodes))
    simulation.return_to_start()
    decisions = [simulation.step(Episode()) for _ in range(plant.system.task.steps)]
    plans = [
        (each.start, each.plan.inputs[:2])
        for each in decisions
        if each.mode == PLANNED and each.plan and len(each.plan.inputs) > 1
    ]
    data: Data = {}
    for name in ("tuning_free", "linearised", "locally_constant"):
        tube, ratios, outside = (
            Tube(
                setups.measured_plant("cartpole", {"planner.tube": name}).system,
                simulation.controller.model,
            ),
            [],
            [],
        )
        for start, inputs in plans:
            plan = propagate(tube, start, Proposal(inputs, np.zeros(0)))
            states = _reached(plant, plan, rng)
            ratios.append(
                np.exp(
                    np.log(2 * np.sqrt(plan.shapes[-1].diagonal()) / np.ptp(states, axis=0)).mean()
                )
            )
            outside += [
                ellipsoid_norm(state - plan.centres[-1], plan.shapes[-1]) > 1 for state in states
            ]
        data[name] = {"ratio": float(np.median(ratios)), "outside": float(np.mean(outside))}
    return data


RUNS: dict[str, Callable[..., Data]] = {
    "static": static,
    "dynamic": dynamic,
    "cartpole": cartpole,
    "cautious": cautious,
    "ours": ours,
    "sizes": sizes,
}
