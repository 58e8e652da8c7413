"""A weak drive and a dead band look alike. The plant file's bound and the efforts' size decide."""

import itertools
from functools import cache

import numpy as np
import pytest
from helpers import rig_file
from loops import KEEPS_ITS_SET, closed_loop

from safempc_ros import load_plant, predict
from safempc_ros.learning.judging.diagnosis import drive_fault
from safempc_ros.learning.physical import train
from safempc_ros.learning.runs import Runs

pytestmark = pytest.mark.thorough


@cache
def direct_drive(bound):
    joint = {"name": "hinge", "input": "torque", "wrap": True, "unknown_force": bound}
    changes = {"joints": [joint]} if bound else {}
    return load_plant(rig_file("direct_drive"), changes | KEEPS_ITS_SET)


def driven(plant, acting, goal, steps):
    """The transitions of a move to a goal, with `acting(command)` as the effort."""
    loop = closed_loop(plant)
    step = loop.machine.step
    loop.machine.step = lambda applied: step(acting(applied))
    loop.controller.goal = goal
    loop.run(steps)
    return loop.learner.history.stacked()


def verdict_on(plant, data):
    return train(plant.system, data, plant.system.initial_model())[0]


def dead_band(command):
    return command - np.clip(command, -0.2, 0.2)


def test_a_declared_dead_band_that_the_efforts_hardly_leave_is_learned():
    plant = direct_drive(0.25)
    data = driven(plant, dead_band, [0, 0], 400)
    verdict = verdict_on(plant, data)
    assert verdict.model is not None and verdict.warnings == ()
    inside = []
    for *state, command in data.point[::10]:
        found = predict(plant, verdict.model, state, [command]).force
        inside.append(found.lower <= dead_band(command) - command <= found.upper)
    assert np.mean(inside) > 0.95


def test_an_undeclared_one_is_named_as_a_possible_cause():
    plant = direct_drive(0)
    runs = Runs.cut(plant.system, driven(plant, dead_band, [0.05, 0], 1200))
    assert "A dead band looks the same" in drive_fault(plant.system, runs)


def test_a_constant_force_does_not_hide_a_weak_drive():
    plant = direct_drive(0.25)
    data = driven(plant, lambda command: 0.55 * command - 0.2, [0.15, 0], 400)
    verdict = verdict_on(plant, data)
    assert verdict.model is None and "times too large" in verdict.reason


def test_a_force_that_appears_within_its_bound_puts_none_on_another_joint():
    joints = [
        {"name": "cart", "input": "force", "unknown_force": 1.25},
        {"name": "pole", "wrap": True},
    ]
    plant, ticks = (
        load_plant(rig_file("short_cart"), {"joints": joints} | KEEPS_ITS_SET),
        itertools.count(),
    )
    data = driven(plant, lambda command: command - 1.2 * (next(ticks) > 400), [0.39, 0, 0, 0], 600)
    verdict = verdict_on(plant, data)
    assert verdict.model is not None and verdict.warnings == ()
