import json
import subprocess
import sys

import loops
import numpy as np
import pytest
from helpers import OPTIMUM, ROOT, breach_rate, slow, total

from safempc_ros import InputError, SafeMpcError, SafetyFilter, Simulation, Simulator, load_plant
from safempc_ros.cli import main
from safempc_ros.core.planning.planner import Controller
from safempc_ros.loop.episode import Episode


def run(plant, seed=0, episodes=None, **options):
    simulation = Simulation(plant, seed, **options)
    return simulation, [each.summary(plant.system) for each in simulation.episodes(episodes)]


@pytest.mark.parametrize("seeds", [1, slow(6)])
def test_the_cartpole_learns_safely(cartpole, seeds):
    runs = [run(cartpole, seed)[1] for seed in range(seeds)]
    episodes = [episode for each in runs for episode in each]
    assert total(episodes, "violations") == 0
    assert breach_rate(episodes) <= 0.001
    assert np.mean([each[2]["cost"] for each in runs]) <= 1.5 * OPTIMUM
    assert np.mean([each[7]["cost"] for each in runs]) <= 1.12 * OPTIMUM


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.3, 0.5])
def test_a_wide_range_of_masses_costs_little_once_they_are_learned(width):
    mass = {"value": 0.5, "range": [0.5 * (1 - width), 0.5 * (1 + width)]}
    wide = {f"dynamics.parameters.{name}_mass": mass for name in ("cart", "pole")}
    plant = load_plant("cartpole", wide)
    episodes = [each.summary(plant.system) for each in Simulation(plant).episodes(4)]
    assert total(episodes, "violations") == 0
    assert episodes[3]["cost"] <= 1.15 * OPTIMUM < episodes[0]["cost"]


@pytest.mark.parametrize("share", [0.2, *map(slow, (0, 1))])
def test_the_cartpole_learns_with_delay(share):
    plant = load_plant(
        "cartpole",
        {
            "period": 0.05,
            "timing.delay": 0.05 * share,
            "task.steps": 100,
            "planner.safety_horizon": 6,
            "safe_set.follows_model": share != 0.2,
        },
    )
    episodes = run(plant, episodes=4)[1]
    print(share, [round(each["cost"]) for each in episodes], breach_rate(episodes))
    assert total(episodes, "violations") == 0
    assert breach_rate(episodes) <= 0.01
    # Against what the first release reached after learning.
    assert episodes[-1]["cost"] < min(episodes[0]["cost"], {0: 517, 0.2: 523, 1: 670}[share])


@pytest.mark.parametrize("follows", [False, slow(True)])
def test_the_arm_learns_its_payload(follows):
    episodes = run(load_plant("arm", {"safe_set.follows_model": follows}))[1]
    assert total(episodes, "violations") == 0
    assert breach_rate(episodes) <= 0.01
    np.testing.assert_allclose(episodes[-1]["states"][-1][::2], [0.6, 0.7], atol=0.02)


@pytest.mark.slow
def test_the_pendulum_explores_with_online_updates():
    simulation, episodes = run(load_plant("pendulum"), episodes=2)
    assert total(episodes, "violations") == 0
    # One update for each of 125 steps, but for the last half second of each of the three runs.
    assert simulation.controller.model.version >= 125 - 3 * 10
    assert np.abs(episodes[-1]["states"])[:, 0].max() > 0.15


@pytest.mark.slow
def test_estimated_velocities_are_in_the_noise_bound():
    joints = [
        {
            "name": "hinge",
            "position": "theta",
            "velocity": "omega",
            "input": "torque",
            "max_acceleration": 15,
        }
    ]
    task = {"goal": {"theta": 0.15}, "weights": [1, 0.05], "episodes": 3}
    overrides = {
        "joints": joints,
        "noise": {"theta": 2e-5},
        "timing.velocity_window": 0.002,
        "task": task,
    }
    plant = load_plant("pendulum", overrides)
    episodes = run(plant)[1]
    assert plant.system.noise_shape[1, 1] > (15 * 0.002) ** 2
    assert total(episodes, "violations") == 0
    assert breach_rate(episodes) <= 0.01
    assert episodes[-1]["states"][-1][0] == pytest.approx(0.15, abs=0.03)


def test_it_drives_back_under_the_same_guarantee(cartpole):
    simulation, episodes = run(cartpole, episodes=3, drive_back=True)
    returns = [each.summary(cartpole.system) for each in simulation.interludes]
    assert len(returns) == 2
    assert total(episodes + returns, "violations") == 0
    assert episodes[-1]["states"][0][0] == pytest.approx(-2, abs=0.45)


def test_it_says_what_holds_it_on_the_backup_policy():
    changes = {"planner.adaptive_horizon": False, "planner.safety_horizon": 8}
    episode = Simulation(load_plant("cartpole", changes)).run(3)
    assert set(episode.modes) == {"backup"}
    assert "force" in episode.reasons[0]
    assert "its widest part is" in episode.reasons[0]


def test_a_push_is_noticed_and_widens_the_tube(cartpole, learned):
    simulation = Simulation(cartpole, 0, learned.controller.model)
    log, before = simulation.run(4), simulation.controller.tube.bound.beta
    simulation.simulator.state = simulation.simulator.state + np.array([0, 0.1, 0, 0.3])
    assert simulation.step(log).breach
    assert (simulation.controller.tube.bound.beta > before).all()
    assert not any(simulation.step(log).breach for _ in range(45))
    assert log.summary(cartpole.system)["violations"] == 0


def test_a_new_payload_leads_to_the_backup_policy_until_a_model_is_validated():
    # With an unknown force, the tube that one breach widens would hold this change.
    simulation, _ = run(loops.plant("bare_arm"), episodes=4)
    old, log = simulation.controller.model, Episode()
    simulation.simulator.parameters["payload"] = 0.0
    decisions = [simulation.step(log) for _ in range(150)]
    first = log.reasons.index("repeated tube breaches: waiting for a validated model")
    assert sum(each.breach for each in decisions[: first + 1]) == 3
    assert "planned" not in log.modes[first : first + 29]
    assert simulation.controller.model.validation > old.validation
    assert "planned" in log.modes[-20:]
    assert log.summary(simulation.system)["violations"] == 0


def test_lost_states_end_in_the_stop_command_which_latches(cartpole, learned):
    simulation = Simulation(cartpole, 0, learned.controller.model)
    simulation.run(3)
    controller = simulation.controller
    decisions = [
        controller.step(state) for state in (None, np.full(4, np.nan), None, None, np.zeros(4))
    ]
    assert decisions[0].mode == "fallback"
    assert [each.mode == "stop" for each in decisions] == [False, False, False, True, True]
    assert not any(each.transition for each in decisions)


def test_a_stop_ends_the_simulation_with_its_reason_and_status_1(monkeypatch, capsys):
    measure = Simulator.measure
    monkeypatch.setattr(
        Simulator, "measure", lambda self: measure(self) * (np.nan if self.time > 1 else 1)
    )
    assert main(["sim", "cartpole", "--json"]) == 1
    document = json.loads(capsys.readouterr().out.splitlines()[-1])
    (episode,) = document["episodes"]
    assert (episode["modes"][-1], episode["modes"].count("stop")) == ("stop", 1)
    assert "states were lost" in document["error"]


def test_a_transition_needs_two_consecutive_fresh_states_and_has_the_applied_input(cartpole):
    controller, simulator, decisions = Controller(cartpole.system, None), Simulator(cartpole), []
    simulator.reset(np.array([0.0, 0.0, 0.4, 0.0]))
    for fresh in (True, True, False, True, True):
        decisions.append(controller.step(simulator.measure() if fresh else None))
        simulator.step(decisions[-1].input)
    assert [each.transition is not None for each in decisions] == [False, True, False, False, True]
    assert decisions[1].transition.point[-1] == decisions[0].input[0] == -5


@pytest.mark.parametrize("policy", ["push", slow("random")])
@pytest.mark.thorough
def test_the_filter_keeps_any_policy_safe_for_ten_thousand_steps(request, cartpole, policy):
    shield, simulator, rng, unchanged = (
        SafetyFilter(cartpole),
        Simulator(cartpole),
        np.random.default_rng(0),
        0,
    )
    for step in range(1, 10_001):
        desired = np.array([5.0]) if policy == "push" else rng.uniform(-5, 5, 1)
        applied = shield(simulator.measure(), desired)
        simulator.step(applied)
        assert cartpole.system.state_constraints.contains(simulator.state)
        unchanged += applied[0] == desired[0]
        if step in (50, 150, 500, 3000):
            shield.learn()
    print(policy, unchanged)
    assert shield.model.version > 0
    if policy == "random":
        request.applymarker(pytest.mark.xfail(strict=True, reason="most commands are changed"))
    assert policy == "push" or unchanged > 2000


def test_safe_commands_pass_the_filter_unchanged(cartpole, learned):
    shield, simulator, rng = (
        SafetyFilter(cartpole, learned.controller.model),
        Simulator(cartpole),
        np.random.default_rng(0),
    )
    for _ in range(200):
        measured = simulator.measure()
        desired = cartpole.system.backup(measured) + rng.uniform(-0.5, 0.5)
        assert shield(measured, desired) == desired
        simulator.step(desired)


def test_the_filter_refuses_bad_input(cartpole):
    with pytest.raises(InputError, match="expected 4"):
        SafetyFilter(cartpole)([0, 0], [0])
    with pytest.raises(SafeMpcError, match="outside the safe set by a distance of"):
        SafetyFilter(cartpole)([0, 0, 1, 0], [0])
    shield = SafetyFilter(cartpole)
    assert np.isfinite(shield([0, 0, 0, 0], [np.nan]))
    assert shield.mode == "backup"


@pytest.mark.slow
def test_the_filter_example_runs():
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples/safety_filter.py"], text=True, timeout=120
    )
    assert output.strip().endswith("0 violations")
