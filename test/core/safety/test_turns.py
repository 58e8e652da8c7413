"""A joint that wraps, read within one turn as the nodes read it."""

import numpy as np
import pytest
from helpers import safempc
from loops import FILES, plant
from machine import Machine

from safempc_ros import SafeMpc, SafetyFilter, Simulation, load_plant


def wrapped(machine):
    reading = machine.read()
    reading[0] = (reading[0] + np.pi) % (2 * np.pi) - np.pi
    return reading


def run(machine, controller, steps, *wish):
    modes = []
    for _ in range(steps):
        machine.step(controller(wrapped(machine), *wish))
        modes.append(controller.mode)
    assert machine.violations == 0
    return modes


@pytest.mark.parametrize("side", [1, -1])
def test_it_turns_freely_and_learns_on_the_way(side):
    machine, shield = Machine(plant("turntable")), SafetyFilter(plant("turntable"))
    modes = run(machine, shield, 200, [1.5 * side])
    shield.learn()
    modes += run(machine, shield, 200, [1.5 * side])
    assert set(modes) == {"planned"}
    assert side * machine.state[0] > 6 * 2 * np.pi
    assert shield.model.physics.mean[0] == pytest.approx(0.08, rel=0.02)


def test_a_cut_off_anywhere_in_a_turn_ends_at_rest_nearby():
    for steps in range(60, 110, 5):
        machine, shield = Machine(plant("turntable")), SafetyFilter(plant("turntable"))
        run(machine, shield, steps, [1.5])
        angle = machine.state[0]
        assert set(run(machine, shield, 150, [np.nan])) <= {"fallback", "backup"}
        assert abs(machine.state[0] - angle) < 2 * np.pi
        assert abs(machine.state[1]) < 0.1


@pytest.mark.parametrize("goal", [-2.5, np.pi, 2.5 + 6 * np.pi + 1])
def test_a_goal_is_reached_the_short_way_round(goal):
    machine, mpc = Machine(plant("turntable")), SafeMpc(plant("turntable"))
    mpc.goal = [goal, 0]
    assert set(run(machine, mpc, 150)) == {"planned"}
    assert machine.state[0] == pytest.approx(2.5 + (goal - 2.5) % (2 * np.pi), abs=0.02)


def test_a_trajectory_may_take_several_turns():
    machine, mpc = Machine(plant("turntable")), SafeMpc(plant("turntable"))
    mpc.follow([0, 3, 6], [[2.5], [10], [17.5]])
    run(machine, mpc, 400)
    assert mpc.result.complete, mpc.result
    assert machine.state[0] == pytest.approx(17.5, abs=0.02)


def test_an_episode_across_the_seam_costs_only_its_own_way():
    simulation = Simulation(plant("turntable"))
    summary = next(simulation.episodes(1)).summary(simulation.system)
    assert summary["cost"] < 30 * (2 * np.pi - 5) ** 2


def test_a_joint_with_a_cable_is_not_endless_and_is_not_stopped_at_the_seam():
    cable = {"dynamics.parameters.cable.value": 0.02}
    wound = load_plant(FILES / "turntable.yaml", cable)
    assert (plant("turntable").system.turns.endless, wound.system.turns.endless) == ((0,), ())
    machine, shield = Machine(wound), SafetyFilter(wound)
    machine.reset([0.0, 0.0])
    angles = []
    for _ in range(200):
        assert run(machine, shield, 1, [1.5]) != ["stop"]
        angles.append(machine.state[0])
    assert np.pi < max(angles) < 3 * np.pi


def test_check_names_no_limit_for_a_joint_that_has_none():
    assert "table: turns freely" in safempc("check", plant("turntable").path).text
