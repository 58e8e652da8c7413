"""The plants of the experiments. Every section is given here, so the shipped files may be tuned."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...plants.loader import Plant, load_plant

NOISE = {"pendulum": [0.01, 0.01], "cartpole": [0.02, 0.05, 0.02, 0.05]}
PAPER_TORQUE, FALLING_TORQUE = 1.0, 0.368
OPTIMUM = 226.5
# The saturating cost's width is of the order of the distance to go, or it would be flat at the
# start.
SATURATING = {
    "task.objective": "saturating",
    "task.weights": {"x": 0.1, "theta": 1.0},
    "task.input_weights": [1e-4],
}
_METHOD = {
    "backup.rest_anywhere": False,
    "learning.physics": False,
    "learning.max_points": 150,
    "planner.beta": 3,
    "planner.safety_horizon": 4,
    "task.input_change_weights": [0],
}


def _sections(name: str) -> dict[str, Any]:
    cartpole = {
        "period": 0.1,
        "dynamics": {
            "function": "safempc_ros.plants.library:cartpole",
            "linearise": True,
            "parameters": {
                "cart_mass": {"value": 0.55, "range": [0.47, 0.56]},
                "pole_mass": {"value": 0.55, "range": [0.47, 0.56]},
                "length": {"value": 0.5},
                "rail_friction": {"value": 0, "range": [0, 0.25]},
                "pivot_friction": {"value": 0, "range": [0, 0.002]},
            },
        },
        "constraints": {"bounds": {"x": [-10, 3], "theta": [-1.5708, 1.5708], "force": [-5, 5]}},
        "backup": {"state_weights": [4, 8, 12, 2], "input_weights": [40]},
        "safe_set": {"bounds": {"theta": [-0.3, 0.3]}},
        "noise": [0.001, 0.0025, 0.001, 0.0025],
        "planner": {"performance_horizon": 15},
        "learning": {"ignore": ["x"]},
        "task": {
            "start": {"x": -2},
            "goal": {"x": 2.6},
            "weights": {"x": 1, "v": 0.05, "theta": 2},
            "input_weights": [0.02],
            "cost_weights": {"x": 1},
            "steps": 50,
        },
        "simulation": {"parameters": {"cart_mass": 0.5, "pole_mass": 0.5, "rail_friction": 0.1}},
    }
    pendulum = {
        "period": 0.05,
        "dynamics": {
            "function": "safempc_ros.plants.library:pendulum",
            "linearise": True,
            "parameters": {
                "mass": {"value": 0.1, "range": [0.1, 0.17]},
                "length": {"value": 0.5},
                "friction": {"value": 0, "range": [0, 0.15]},
            },
        },
        "constraints": {"bounds": {"theta": [-1, 1], "torque": [-FALLING_TORQUE, FALLING_TORQUE]}},
        "backup": {"state_weights": [1, 2], "input_weights": [20]},
        "safe_set": {},
        "noise": [0.001, 0.0025],
        "planner": {"performance_horizon": 5},
        "learning": {"update_every": 1},
        "task": {
            "objective": "exploration",
            "weights": [0.01, 0.001],
            "input_weights": [0],
            "cost_weights": {"theta": 1},
            "backup_steps": 25,
            "steps": 50,
        },
        "simulation": {"parameters": {"mass": 0.15, "friction": 0.1}},
    }
    return {"cartpole": cartpole, "pendulum": pendulum}[name]


def measured_plant(name: str, overrides: dict[str, Any] | None = None) -> Plant:
    """The paper's method as it would run on a machine: with noisy states, and late commands."""
    return load_plant(name, _sections(name) | {"timing": {}} | _METHOD | (overrides or {}))


def paper_plant(name: str, overrides: dict[str, Any]) -> Plant:
    """Beta is 2, commands are on time, planning sees the true state, and only targets are noisy."""
    plant = measured_plant(name, {"planner.beta": 2, "timing.jitter": 1e-9} | overrides)
    deviation = np.array(NOISE[name])
    noise = replace(plant.system.noise, deviation=deviation, exact_states=True)
    system = replace(plant.system, noise=noise)
    return replace(plant, settings=replace(plant.settings, system=system))


def pendulum(torque: float, horizon: int, adaptive: bool, performance: int = 0) -> Plant:
    """The exploring pendulum, with a torque limit."""
    return paper_plant(
        "pendulum",
        {
            "constraints.bounds.torque": [-torque, torque],
            "planner.safety_horizon": horizon,
            "planner.adaptive_horizon": adaptive,
            "planner.performance_horizon": performance,
        },
    )
