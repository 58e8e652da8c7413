"""The link of `cabled.yaml` under forces that its equations lack."""

from functools import cache

import numpy as np
from loops import FILES, closed_loop

from safempc_ros import load_plant

PATH = FILES / "cabled.yaml"
SIZE = 0.2
#: Each as the truth has it, of (position, speed, input).
FORCES = {
    "spring": lambda q, v, u: -SIZE * np.tanh(q),
    "cogging": lambda q, v, u: SIZE * np.sin(8 * q),
    "drag": lambda q, v, u: -SIZE * np.tanh(v),
    "dead_band": lambda q, v, u: -SIZE * np.tanh(5 * u),
}
UNDECLARED = {"joints": [{"name": "link", "input": "torque"}]}


def truth_with(effect):
    return dict.fromkeys(FORCES, 0.0) | ({effect: SIZE} if effect else {})


@cache
def cabled(declared=True, follows=True):
    changes = {"safe_set.follows_model": follows} | ({} if declared else UNDECLARED)
    return load_plant(PATH, changes)


@cache
def learned_on(effect, declared=True, follows=True):
    """A loop after two episodes. Tests must not change it."""
    return closed_loop(cabled(declared, follows), parameters=truth_with(effect)).learn(2)


def cost(loop):
    """Of one more episode."""
    loop.restart()
    task = loop.controller.system.task
    states = np.array([loop.step().start.state[:2] for _ in range(task.steps)])
    return ((states - task.goal) ** 2 @ task.weights).sum()


def fresh(effect, model=None, declared=True, follows=True, **options):
    """Another loop, with a model."""
    return closed_loop(cabled(declared, follows), model, parameters=truth_with(effect), **options)
