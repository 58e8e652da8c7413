import copy
import shlex
from dataclasses import replace

import numpy as np
import pytest
from helpers import safempc
from scipy.integrate import solve_ivp

from safempc_ros import Simulator, load_plant
from safempc_ros.core.safety.controller import Controller
from safempc_ros.studies.campaign.judge import Judge, Record
from safempc_ros.studies.campaign.trial import Trial
from safempc_ros.studies.campaign.true_plant import TruePlant, draw_truth


def with_system(plant, **changes):
    system = replace(plant.system, **changes)
    return replace(plant, settings=replace(plant.settings, system=system))


def kinds(plant):
    """What three short trials find, before any learning."""
    records = [Trial(plant, seed).run(600, ()) for seed in range(3)]
    return {finding.kind for record in records for finding in record.findings}


def test_a_sound_plant_file_has_no_findings(cartpole):
    assert not kinds(cartpole)


def test_it_catches_a_safe_set_that_is_too_large(cartpole):
    terminal = cartpole.system.terminal
    slack = -terminal.rows.excess(np.append(terminal.backup.setpoint, terminal.backup.home))
    rows = replace(terminal.rows, limits=terminal.rows.limits + 0.5 * slack * terminal.on_state)
    spoiled = replace(cartpole.system.certificate, safe_set=replace(terminal, rows=rows))
    assert "violations" in kinds(with_system(cartpole, certificate=spoiled))


def test_it_catches_a_beta_that_is_too_small(cartpole):
    planner = replace(cartpole.system.planner, beta=0.1)
    assert kinds(with_system(cartpole, planner=planner)) & {"tubes_too_small", "false_alarms"}


@pytest.mark.slow
def test_the_command_gives_each_finding_a_command_that_repeats_it(tmp_path):
    arguments = "cartpole", "--set", "planner.beta=0.1"
    result = safempc("campaign", *arguments, "--steps", 15_000, "--jobs", 2, cwd=tmp_path)
    assert (result.status, result.plants[0]["trials"]) == (1, 3)
    finding = result.plants[0]["findings"][-1]
    again = safempc(*shlex.split(finding["repeat"])[1:], cwd=tmp_path)
    assert finding in again.plants[0]["findings"]


def test_a_trial_learns_and_follows_from_its_seed(cartpole):
    first, second = (Trial(cartpole, 7).run(300, (2,)) for _ in range(2))
    assert first == second
    assert first.counts["models"] > first.counts["models_refused"]


@pytest.mark.thorough
def test_the_command_reports_findings_and_draws_its_picture(tmp_path):
    result = safempc(
        "campaign", "cartpole", "--set", "planner.beta=0.1", "--steps", 15_000, cwd=tmp_path
    )
    assert (result.status, result.finished) == (1, True)
    assert result.steps >= 15_000
    assert result.plants[0]["findings"][0]["repeat"] in result.text
    assert (tmp_path / "campaign.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_without_plants_is_refused(tmp_path):
    result = safempc("campaign", tmp_path, cwd=tmp_path)
    assert result.status == 2
    assert "no plant files" in result.error


@pytest.mark.parametrize(("kick", "counted"), [(0.001, "false_stops"), (50, "stops_while_void")])
def test_only_a_push_out_of_the_safe_set_excuses_a_stop(cartpole, kick, counted):
    system, rng, record = cartpole.system, np.random.default_rng(0), Record(0, {})
    plant, judge = TruePlant(cartpole, draw_truth(cartpole, rng), rng), Judge(system, record)
    controller = Controller(system, None)
    plant.reset(np.zeros(4))
    plant.push[3] = kick
    decision = controller.step(plant.measure())
    assert judge.step(decision, False, plant, plant.step(decision.input))
    plant.push[3] = 0
    assert not judge.step(controller.stop("a fault"), False, plant, plant.step(np.zeros(1)))
    assert record.counts["false_stops"] + record.counts["stops_while_void"] == 1
    assert record.counts[counted] == 1


def test_a_limit_that_is_broken_only_between_ticks_is_found(cartpole):
    system, rng, record = cartpole.system, np.random.default_rng(0), Record(0, {})
    plant = TruePlant(cartpole, draw_truth(cartpole, rng), rng)
    decision, path = Controller(system, None).step(plant.measure()), np.zeros((3, 4))
    path[1, 0] = 3.01
    assert Judge(system, record).step(decision, False, plant, path)
    assert [finding.kind for finding in record.findings] == ["violations_between_ticks"]


def test_the_true_plant_agrees_with_scipy_under_delay_jitter_and_lag(cartpole):
    rng, period, delay, lag = np.random.default_rng(1), 0.1, 0.197, 0.03
    late = copy.copy(cartpole.system.prior)
    late.delay, truth = delay, replace(draw_truth(cartpole, rng), lag=np.array([lag]))
    plant = TruePlant(with_system(cartpole, prior=late), truth, rng)
    plant.reset(np.zeros(4))
    commands, jitters = rng.uniform(-1, 1, (6, 1)), [0, 0.004, 0.001, 0.004, 0, 0]
    for command, jitter in zip(commands, jitters, strict=True):
        plant.step(command, jitter)

    def rate(_, y, command):
        return [*cartpole.equations.rate([*y, *truth.parameters]), (command - y[4]) / lag]

    switches, y = [0, *(period * np.arange(4) + delay + jitters[:4]), 6 * period], np.zeros(5)
    for k, command in enumerate([0, *commands[:4, 0]]):
        y = solve_ivp(rate, switches[k : k + 2], y, args=(command,), rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
    np.testing.assert_allclose(plant.state, y[:4], atol=2e-3 * np.abs(y[:4]).max())


def test_dry_friction_holds_a_joint_until_it_breaks_away():
    joints = [{"name": "hinge", "position": "theta", "velocity": "omega", "input": "torque"}]
    loaded = load_plant("pendulum", {"joints": [joints[0] | {"dry_friction": [0.004, 0.008]}]})
    rng = np.random.default_rng(0)
    plant = TruePlant(loaded, draw_truth(loaded, rng), rng)
    plant.reset(np.zeros(2))
    plant.step(0.95 * plant.truth.breakaway)
    assert np.abs(plant.state).max() < 1e-6
    plant.step(1.2 * plant.truth.breakaway)
    assert plant.state[1] > 1e-4


def test_drawn_plants_stay_in_their_ranges_and_reach_the_corners(cartpole):
    rng, equations = np.random.default_rng(0), cartpole.equations
    drawn = np.array([draw_truth(cartpole, rng).parameters for _ in range(200)])
    np.testing.assert_allclose([drawn.min(0), drawn.max(0)], [equations.lower, equations.upper])
    assert len(np.unique(drawn, axis=0)) > 80


@pytest.fixture(scope="module")
def quick_arm():
    """Its jitter is 40% of its period."""
    stiff = {"state_weights": [200, 10, 100, 3], "input_weights": [0.1, 0.3]}
    return load_plant("arm", {"period": 0.01, "backup": stiff})


@pytest.mark.thorough
def test_a_late_command_takes_no_speed_over_its_limit(quick_arm):
    assert [Trial(quick_arm, seed).run().findings for seed in (0, 10)] == [[], []]


@pytest.mark.thorough
def test_the_latest_command_moves_the_plant_along_the_tubes_segment(quick_arm):
    system, change, ends = quick_arm.system, np.array([4.0, -2.0]), []
    for late in (0.0, system.timing.jitter):
        robot = Simulator(quick_arm)
        robot.parameters = dict(zip(robot.parameters, system.family.middle, strict=False))
        robot.command(robot.acting + change, late)
        robot.run_until(system.prior.period)
        ends.append(robot.state)
    jacobian = system.family.dynamics.linearise(system.origin, system.family.middle).jacobian
    segment = system.to_lateness @ system.prior.input_effect(jacobian) @ change
    assert ends[0] - ends[1] == pytest.approx(system.timing.jitter * segment, rel=0.01)
