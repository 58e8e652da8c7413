"""The shipped plants with the paper's settings."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.safety.system import Noise
from ..plants.loader import Plant, load_plant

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


def paper_plant(name: str, overrides: dict[str, Any]) -> Plant:
    """Beta is 2, commands are on time, planning sees the true state, and only targets are noisy."""
    plant = load_plant(name, {"planner.beta": 2, "timing.jitter": 1e-9} | overrides)
    deviation = np.array(NOISE[name])
    system = replace(plant.system, noise=Noise(deviation, 0 * deviation, exact_states=True))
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
