"""What the guard makes of a controller's last messages, on a moving plant without velocities."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import rig_file

from safempc_ros import load_plant
from safempc_ros.core.planning.planner import Controller
from safempc_ros.core.planning.solvers import make_solver
from safempc_ros.loop.handover import Trail
from safempc_ros.plants.simulator import Simulator

PERIOD = 10_000_000


def header(tick):
    return SimpleNamespace(stamp=SimpleNamespace(sec=0, nanosec=tick * PERIOD))


def status_of(decision, tick):
    fields = {"known": decision.estimate.flat(), "plan_index": decision.index, "backup_gain": []}
    return SimpleNamespace(header=header(tick), **vars(decision), **fields)


def plan_of(decision, tick):
    fields = {name: value.ravel() for name, value in vars(decision.plan).items()}
    fields["backup_gain"] = []
    return SimpleNamespace(header=header(tick), observed=decision.estimate.observed, **fields)


@pytest.fixture
def moving():
    """A simulator one period after the last of some decisions, the last two being plans."""
    plant = load_plant(rig_file("rough/wide_arm"))
    simulator, decisions = Simulator(plant), []
    controller = Controller(plant.system, make_solver(plant.system))
    while len(decisions) < 20 or {each.mode for each in decisions[-2:]} != {"planned"}:
        decisions.append(controller.step(simulator.measure()))
        simulator.step(decisions[-1].input)
        assert len(decisions) < 90
    assert simulator.state[1] > 0.5
    return simulator, controller.tube, decisions


@pytest.mark.parametrize("status_sent", [True, False])
def test_on_time_it_goes_on_with_the_plan_the_observer_and_the_rest_point(moving, status_sent):
    _, tube, decisions = moving
    tick, heard = len(decisions) - 1, len(decisions) - 2 + status_sent
    trail = Trail(tube, status_of(decisions[heard], heard), plan_of(decisions[tick], tick))
    next_tick, last = trail.resume(tick * PERIOD + 1000, None)
    assert next_tick == (tick + 1) * PERIOD
    np.testing.assert_array_equal(last.plan.inputs, decisions[tick].plan.inputs)
    np.testing.assert_array_equal(last.rest, decisions[tick].rest)
    np.testing.assert_array_equal(last.estimate.observed, decisions[tick].estimate.observed)


def test_after_a_silence_it_knows_the_velocity_and_chooses_a_new_rest_point(moving):
    simulator, tube, decisions = moving
    tick, readings = len(decisions) - 1, {}
    for missed in (1, 2, 3):
        readings[(tick + missed) * PERIOD] = simulator.measure(), 0.0
        simulator.run_until(simulator.time + (0.01 if missed < 3 else 0.003))
    now = (tick + 3) * PERIOD + 3_000_000
    readings[now] = simulator.measure(), 0.0
    trail = Trail(tube, status_of(decisions[tick], tick), plan_of(decisions[tick], tick))
    trail.follow(now, readings.get)
    next_tick, last = trail.resume(now, readings.get)
    assert (next_tick, last.plan) == (now, None)
    guard = Controller(tube.system, None)
    guard.reset(last)
    observed = guard.step(*readings[now]).estimate.observed
    np.testing.assert_allclose(observed[1:4:2], simulator.state[1::2], atol=0.25)
    np.testing.assert_allclose(last.rest, tube.system.terminal.best_rest(observed))
