"""How a step's time grows with the points, the performance horizon and the states."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.model.gp import Posterior
from ...core.model.learned import Model
from ...core.planning.solvers import make_solver
from ...loop.simulation import Simulation
from ...plants.loader import Plant, load_plant
from .problems import record_episode, time_problems


def chain(masses: int) -> Plant:
    """Unit masses joined by springs and dampers, and pushed at one end."""
    coupling = -2 * np.eye(masses) + np.eye(masses, k=1) + np.eye(masses, k=-1)
    a = np.kron(np.eye(masses), [[0, 1], [0, -1]]) + np.kron(coupling, [[0, 0], [4, 0.5]])
    names = [f"q{k}" for k in range(masses)]
    bounds = {name: [-1, 1] for name in names} | {f"{name}_rate": [-3, 3] for name in names}
    document = {
        "name": "chain",
        "period": 0.1,
        "joints": [{"name": name, "input": None if k else "force"} for k, name in enumerate(names)],
        "dynamics": {
            "a": a.tolist(),
            "b": np.eye(2 * masses)[:, 1:2].tolist(),
            "uncertainty": 0.05,
        },
        "constraints": {"bounds": bounds | {"force": [-10, 10]}},
        "backup": {"state_weights": [1] * 2 * masses, "input_weights": [1]},
        "noise": [0.001, 0.0025] * masses,
        "task": {"goal": {"q0": 0.6}, "weights": {"q0": 1}, "input_weights": [1e-4]},
        "simulation": {"parameters": {"a_scale": 1.03, "b_scale": 0.97}},
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "chain.yaml").write_text(json.dumps(document))
        return load_plant(Path(folder, "chain.yaml"))


def _sampled_model(plant: Plant, like: Model, count: int) -> Model:
    """A model with any number of samples of noise, spread over the plant's usual range."""
    reach, old, rng = plant.system.learning.reach, like.posterior, np.random.default_rng(0)
    features = reach * rng.uniform(-1, 1, (count, len(reach)))
    errors = old.noise * rng.standard_normal((count, len(old.noise)))
    return replace(like, posterior=Posterior(old.kernel, old.noise, features, errors))


def _row(plant: Plant, model: Model, **label: int) -> dict[str, Any]:
    problems = record_episode(Simulation(plant, 0, model))
    return label | time_problems(make_solver(plant.system), problems).summary("sqp")


def scaling(model: Model, quick: bool) -> dict[str, list[dict[str, Any]]]:
    """One episode's steps per row. `model` is a learned one of the cart-pole."""
    cartpole, rows = load_plant("cartpole"), 2 if quick else 5
    chains = [chain(masses) for masses in (1, 2, 3, 4, 6)[:rows]]
    return {
        "points": [
            _row(cartpole, _sampled_model(cartpole, model, count), points=count)
            for count in (50, 150, 500, 1000, 1500)[:rows]
        ],
        "horizon": [
            _row(
                load_plant("cartpole", {"planner.performance_horizon": steps}), model, horizon=steps
            )
            for steps in (5, 15, 50, 100, 150)[:rows]
        ],
        "states": [
            _row(
                plant,
                _sampled_model(plant, plant.system.initial_model(), 150),
                states=plant.system.prior.outputs,
            )
            for plant in chains
        ],
    }
