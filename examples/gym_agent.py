"""Trains a linear policy for the cart-pole with CMA-ES, with and without the safety filter.

It needs `pip install 'safempc_ros[gym]' cma`. The argument is the number of generations.
"""

import sys

import cma
import numpy as np

from safempc_ros import load_plant
from safempc_ros.gym import PlantEnv, SafetyWrapper

plant = load_plant("cartpole")
task = plant.system.task
generations = int(sys.argv[1]) if len(sys.argv) > 1 else 25


def episode(env, gains):
    """The cost, and whether a limit was broken. Steps that a fall cuts off cost as its last."""
    (observation, _), cost = env.reset(), 0.0
    for left in range(task.steps, 0, -1):
        observation, reward, fell, over, info = env.step([gains @ (observation - task.goal)])
        cost -= reward * (left if fell else 1)
        if fell or over:
            break
    return cost, info["violation"]


def train(title, env):
    env.reset(seed=0)
    agent, violations = cma.CMAEvolutionStrategy(np.zeros(4), 5, {"seed": 1, "verbose": -9}), 0
    for generation in range(generations):
        candidates = agent.ask()
        costs, broken = zip(*(episode(env, gains) for gains in candidates), strict=True)
        agent.tell(candidates, list(costs))
        violations += sum(broken)
        if isinstance(env, SafetyWrapper) and generation < 2:
            env.filter.learn()
    count = agent.countevals
    print(
        f"{title}: {violations} of {count} episodes broke a limit; last cost {np.median(costs):.0f}"
    )


train("without the filter", PlantEnv(plant))
train("with the filter", SafetyWrapper(PlantEnv(plant), plant))
