"""Controllers in closed loop with a `Machine`, and the plants that tests share."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from helpers import ROOT
from machine import Machine

from safempc_ros import load_model, load_plant
from safempc_ros.core.planning.planner import Controller
from safempc_ros.core.planning.solvers import make_solver
from safempc_ros.loop.learning_loop import LocalLearner

KEEPS_ITS_SET = {"safe_set.follows_model": False}
FILES = Path(__file__).parent / "plants" / "files"


@cache
def plant(name, follows=False):
    """A shipped plant, an example, or one of the tests' own.

    `bare_arm` is the shipped arm without its unknown forces.
    A search for a safe set takes seconds, so its own follows no model unless a test asks.
    """
    if name == "bare_arm":
        joints = [{"name": each, "input": f"{each}_torque"} for each in ("shoulder", "elbow")]
        return load_plant("arm", {"joints": joints} | KEEPS_ITS_SET)
    paths = (folder / f"{name}.yaml" for folder in (FILES, ROOT / "examples"))
    return load_plant(next(filter(Path.exists, paths), name), KEEPS_ITS_SET if not follows else {})


def norm_in(shape, offset):
    """At most 1 for an offset inside the ellipsoid."""
    return np.sqrt(offset @ np.linalg.solve(shape, offset))


class Loop:
    """A controller on a machine. Each tube and each estimate is judged on the true state."""

    def __init__(self, controller, machine, learner=None):
        self.controller, self.machine, self.learner = controller, machine, learner
        self.modes, self.tube_norms, self.estimate_norms = [], [], []

    def step(self, desired=None, hold=""):
        machine, n = self.machine, len(self.machine.state)
        decision = self.controller.step(machine.read(), machine.age, desired, hold)
        if self.learner and decision.transition and not decision.suspect:
            self.learner.add(decision.transition)
        start, plan, following = decision.start, decision.plan, decision.index + 1
        self.modes.append(decision.mode)
        offset = machine.state + machine.bias - start.state[:n]
        self.estimate_norms.append(norm_in(start.noise[:n, :n], offset))
        machine.step(decision.input)
        if plan is not None:
            offset = machine.state + machine.bias - plan.centres[following, :n]
            self.tube_norms.append(norm_in(plan.shapes[following, :n, :n], offset))
        return decision

    def run(self, steps, hold=""):
        return [self.step(hold=hold) for _ in range(steps)]

    def restart(self):
        self.machine.reset(self.controller.system.task.start)
        self.controller.reset()

    def learn(self, episodes):
        """Episodes from the start, each followed by a new model."""
        for _ in range(episodes):
            self.run(self.controller.system.task.steps)
            self.learner.request(retrain=True)
            self.restart()
        return self

    @property
    def breaches(self):
        return int((~(np.array(self.tube_norms) <= 1)).sum())

    @property
    def planned(self):
        return self.modes.count("planned") / len(self.modes)


def closed_loop(plant, model=None, objective=None, **machine):
    """The plant's own controller and learner, on a machine with these options."""
    system = plant.system
    if objective:
        system = replace(system, task=replace(system.task, objective=objective))
    controller = Controller(system, make_solver(system), model)
    return Loop(controller, Machine(plant, **machine), LocalLearner(controller, model))


@cache
def trained(name):
    """A model of a plant after two episodes on its machine. "arm old" is version 0.1's."""
    if name.endswith(" old"):
        stored = ROOT / "test/project/release_0_1" / name.split()[0] / "model.npz"
        return load_model(plant(name.split()[0]).system, stored)
    model = closed_loop(plant(name)).learn(2).controller.model
    assert model.version > 0
    return model


def with_planner(system, **keys):
    """The same system with other `planner` keys."""
    return replace(system, planner=replace(system.planner, **keys))


def with_certificate(system, **parts):
    """The same system with parts of its certificate replaced, which nothing has accepted."""
    return replace(system, certificate=replace(system.certificate, **parts))
