import re

import numpy as np
import pytest
from helpers import ROOT, slow

from safempc_ros import InputError, SafeMpc, SafeMpcError, Simulation, Simulator


def drive(mpc, robot, steps):
    inputs = []
    for _ in range(steps):
        inputs.append(mpc(robot.measure()))
        robot.step(inputs[-1])
    return inputs


def test_it_decides_as_the_simulation_does(cartpole):
    first, second = Simulation(cartpole).episodes(2)
    mpc, robot = SafeMpc(cartpole), Simulator(cartpole)
    np.testing.assert_allclose(drive(mpc, robot, 50), first.inputs, atol=1e-9)
    mpc(robot.measure())
    assert mpc.learn()
    mpc.reset()
    robot.reset()
    np.testing.assert_allclose(drive(mpc, robot, 50), second.inputs, atol=1e-9)


def test_it_goes_to_a_new_goal(cartpole, learned):
    mpc, robot = SafeMpc(cartpole, learned.controller.model), Simulator(cartpole)
    mpc.goal = [-1, 0, 0, 0]
    drive(mpc, robot, 60)
    assert robot.state[0] == pytest.approx(-1, abs=0.1)


def test_bad_input_is_named_and_changes_nothing(cartpole):
    mpc, robot = SafeMpc(cartpole), Simulator(cartpole)
    with pytest.raises(SafeMpcError, match="without a state"):
        mpc([np.nan] * 4)
    inputs = drive(mpc, robot, 3)
    for bad, named in [
        ([0, 0], r"expected 4 entries \(x, v, theta, omega\)"),
        (np.zeros((2, 2)), r"shape \(2, 2\)"),
        ("up", "got 'up'"),
        ([0, np.inf, 0, 0], "finite"),
    ]:
        with pytest.raises(InputError, match=named):
            mpc(bad)
        with pytest.raises(InputError, match=named):
            mpc.goal = bad
    for bad, named in [([3.5, 0, 0, 0], "outside the limit 'x"), ([np.nan, 0, 0, 0], "finite")]:
        with pytest.raises(InputError, match=named):
            mpc.goal = bad
    with pytest.raises(ValueError, match="read-only"):
        mpc.goal[0] = 3.5
    undisturbed = drive(SafeMpc(cartpole), Simulator(cartpole), 6)
    np.testing.assert_array_equal(inputs + drive(mpc, robot, 3), undisturbed)


def test_a_missing_state_is_bridged(cartpole):
    mpc = SafeMpc(cartpole)
    drive(mpc, Simulator(cartpole), 3)
    assert np.isfinite(mpc([np.nan] * 4)).all()
    assert mpc.mode in ("fallback", "backup")
    assert mpc.reason == "no fresh state"


@pytest.mark.parametrize("page", ["README.md", slow("docs/python.md")])
def test_the_examples_learn(page):
    names = {}
    exec(re.search("```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1], names)
    assert names["mpc"].model.version > 0
