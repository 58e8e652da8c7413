"""The keys for real sensors and actuators: in the file, the simulator and the controller."""

import json
import re

import numpy as np
import pytest
from helpers import slow
from loops import FILES, closed_loop, plant, trained
from machine import Machine

from safempc_ros import InputError, Simulation, Simulator, load_plant

LINK = {"name": "link", "input": "torque"}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"reports_velocity": "seldom"}, r"joints\[0\].reports_velocity"),
        ({"resolution": -0.001}, r"joints\[0\].resolution"),
        ({"bias": -0.1}, r"joints\[0\].bias"),
        ({"bias": 1.3}, r"with joints\[\].bias, it is not inside 'link"),
        ({"dry_friction": 0.1}, r"joints\[0\].dry_friction"),
        ({"dry_friction": [-0.1, 0.1]}, r"joints\[0\].dry_friction"),
        ({"dry_friction": [0.2, 0.1]}, "dry_friction of 'link': 0.2 is above 0.1"),
        ({"lag": [0, 0.1]}, r"joints\[0\].lag"),
        ({"lag": [0.01, float("nan")]}, r"joints\[0\].lag"),
        ({"lag": [0.02, 0.01]}, "lag of 'link': 0.02 is above 0.01"),
        ({"velocity_filter": 0}, r"joints\[0\].velocity_filter"),
        ({"velocity_filter": 0.1, "max_acceleration": 9}, "give one of them"),
    ],
    ids=str,
)
def test_a_bad_value_is_refused_by_name(keys, expected):
    with pytest.raises(InputError, match=expected):
        load_plant(FILES / "late_link.yaml", {"joints": [LINK | keys]})


@pytest.mark.parametrize("key", ["lag", "dry_friction"])
def test_a_passive_joint_has_no_actuator(cartpole, key):
    cart, pole = cartpole.settings.document["joints"]
    joints = [{k: v for k, v in each.items() if v} for each in (cart, pole | {key: [0.01, 0.02]})]
    with pytest.raises(InputError, match=f"{key} of 'hinge' is in the unit of an input"):
        load_plant("cartpole", {"joints": joints})


def test_the_delay_may_be_five_periods_and_no_more():
    assert plant("late_link").system.family.dynamics.queued == 5
    with pytest.raises(InputError, match=r"timing.delay: 0.101 s is more than 5 times the period"):
        load_plant(FILES / "late_link.yaml", {"timing.delay": 0.101})


@pytest.mark.parametrize(("name", "share"), [("rough_link", 0.5), ("late_link", 0.5)])
def test_the_simulator_moves_and_reads_as_an_independent_one(name, share):
    simulator, machine = Simulator(plant(name)), Machine(plant(name), share=share, late=0, fine=4)
    simulator.friction = 0.8 * 1.3 * simulator.friction
    machine.reset(simulator.state, simulator.acting)
    errors, held = [], simulator.acting
    for step in range(1, 60):
        command = held + 1.5 * np.sign(np.sin(step / 3))
        simulator.command(command)
        simulator.run_until(step * machine.period)
        machine.step(command)
        np.testing.assert_allclose(simulator.state, machine.state, atol=0.01)
        errors.append(simulator.measure() - simulator.bias - machine.read())
    assert np.nanmax(np.abs(errors)) < 0.03
    assert np.isnan(errors).any(axis=0).tolist() == [False, name == "rough_link"]


def test_the_simulated_encoder_rounds_and_is_biased():
    simulator = Simulator(plant("rough_link"))
    readings = np.array([simulator.read(np.array([at, 1.0])) for at in np.linspace(0, 1, 2000)])
    counts = readings[:, 0] / 0.0015
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-9)
    assert readings[:, 0].mean() - 0.5 == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize(("push", "moves"), [(0.053, False), (0.057, True)])
def test_a_simulated_joint_sticks_until_its_breakaway(push, moves):
    simulator = Simulator(plant("rough_link"))
    simulator.reset(np.zeros(2))
    for _ in range(20):
        simulator.step(np.array([push]))
    assert (abs(simulator.state[0]) > 1e-3) == moves


def test_a_simulated_command_acts_after_five_periods_and_its_velocity_is_shown_late():
    simulator, speeds = Simulator(plant("late_link")), []
    simulator.reset(np.zeros(2))
    for _ in range(6):
        simulator.step(np.array([4.0]))
        speeds.append(simulator.state[1])
    assert np.abs(speeds[:5]).max() < 1e-9
    # Two thirds of a time constant into a ramp, a first-order filter shows 27% of it.
    assert simulator.measure()[1] / speeds[-1] == pytest.approx(0.26, abs=0.03)


@pytest.mark.parametrize("name", ["rough_link", "late_link"])
def test_the_goal_is_reached_in_the_simulator_and_on_a_machine(name):
    simulation, goal = Simulation(plant(name)), plant(name).system.task.goal
    episodes = [each.summary(simulation.system) for each in simulation.episodes(2)]
    assert [(each["violations"], each["tube_breaches"]) for each in episodes] == [(0, 0)] * 2
    assert episodes[-1]["states"][-1][0] == pytest.approx(goal[0], abs=0.03)
    loop = closed_loop(plant(name), trained(name), seed=1)
    loop.run(100)
    assert (loop.machine.violations, loop.breaches) == (0, 0)
    assert loop.planned >= 0.95
    assert loop.machine.state[0] == pytest.approx(goal[0], abs=0.03)


def test_the_estimate_is_of_the_true_velocity_and_not_of_the_filtered_one():
    loop, errors = closed_loop(plant("late_link"), trained("late_link")), []
    for _ in range(40):
        speed, shown = loop.machine.state[1], loop.machine.read()[1]
        errors.append([loop.step().start.state[1] - speed, shown - speed])
    estimated, read = np.abs(errors).max(axis=0)
    assert estimated < 0.2 * read


@pytest.mark.parametrize(
    ("key", "value", "backup"),
    [
        ("timing.jitter", 0.04, {"state_weights": [6000, 30], "input_weights": [1e-4]}),
        slow("noise", [0.2, 0.5], {"state_weights": [600, 30], "input_weights": [0.05]}),
    ],
    ids=["jitter", "noise"],
)
def test_without_a_safe_set_the_cause_is_named_with_a_value_that_passes(key, value, backup):
    with pytest.raises(InputError, match=f"The cause is {key}: with ") as refusal:
        load_plant(FILES / "hoist.yaml", {"backup": backup, key: value})
    milder = json.loads(re.search(f"{key}: with (.*) there is a safe set", str(refusal.value))[1])
    system = load_plant(FILES / "hoist.yaml", {"backup": backup, key: milder}).system
    assert system.safe_set.contains(system.backup.setpoint)
