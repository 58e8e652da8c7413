"""Each rig in examples/ learns to reach its goal, on a simulator that is not the package's."""

import numpy as np
import pytest
from helpers import slow
from loops import closed_loop, plant

SLOW = ["planar_quadrotor", "ball_on_beam", "gantry_crane"]


@pytest.mark.parametrize(
    "name",
    [
        "rotary_pendulum",
        "levitator",
        *map(slow, SLOW),
    ],
)
def test_an_example_reaches_its_goal_smoothly_and_safely(name):
    # The crane owes its last few plans to the safe set that it learns.
    example = plant(name, follows=name in SLOW)
    loop, system = closed_loop(example).learn(2), example.system
    task, loop.modes = system.task, []
    inputs = np.array([each.input for each in loop.run(task.steps)])
    left, whole = (np.linalg.norm((at - task.goal)[::2]) for at in (loop.machine.state, task.start))
    chatter = np.abs(np.diff(inputs[task.steps // 2 :], axis=0)).mean(axis=0)
    assert loop.machine.violations == 0
    assert loop.breaches <= 1e-3 * len(loop.tube_norms)
    assert left <= 0.02 * whole
    assert (chatter <= 0.02 * system.backup.input_range).all()
    assert loop.planned >= 0.98
