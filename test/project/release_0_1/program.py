"""A user's program, written for release 0.1. It must run unchanged on every later one."""

import sys
from pathlib import Path

import casadi as ca
import numpy as np

from safempc_ros import (
    InputError,
    Objective,
    SafeMpcError,
    SafetyFilter,
    Simulation,
    Simulator,
    load_model,
    load_plant,
    save_model,
)

path = Path(sys.argv[1], "model.npz")
plant = load_plant("cartpole", overrides={"task.steps": 20})

shield, robot = SafetyFilter(plant, model=None), Simulator(plant, seed=1)
modes = set()
for _ in range(80):
    robot.step(shield(robot.measure(), desired=[5.0]))
    modes.add(shield.mode)
    assert -10 <= robot.state[0] <= 3 and abs(robot.state[2]) < 1.5
assert "planned" in modes and modes <= {"planned", "fallback", "backup"}
assert isinstance(shield.learn(), str)
save_model(shield.model, path)
model = load_model(plant.system, path)

robot.reset()
shield.reset()
assert robot.state[0] == -2
robot.parameters["pole_mass"] = 0.52
robot.state = robot.state + np.array([0.1, 0, 0, 0])
assert shield(state=robot.measure(), desired=np.zeros(1)).shape == (1,)


def cost(step):
    assert step.desired.shape == step.input.shape and step.centre is not None
    miss = step.mean[0] - step.goal[0]
    return miss**2 + ca.trace(step.covariance) + 0.02 * step.input[0] ** 2


simulation = Simulation(
    plant, seed=2, model=model, objective=Objective(cost, discount=0.99), drive_back=False
)
for episode in simulation.episodes(1):
    summary = episode.summary(plant.system)
    assert summary["violations"] == 0 and summary["cost"] > 0
    assert len(summary["states"]) == len(summary["inputs"]) + 1 == 21
    assert {"modes", "reasons", "tube_breaches", "solve_ms"} <= set(summary)
    assert episode.states[-1][0] > episode.states[0][0] + 0.5

try:
    load_plant("cartpole", {"planner.beta": -1})
except InputError as error:
    assert isinstance(error, SafeMpcError) and "planner.beta" in str(error)
    print("done")
