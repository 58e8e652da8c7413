import copy
import shlex
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, rig_file, safempc
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from safempc_ros import Simulator, load_plant
from safempc_ros.analysis.bag import Bag
from safempc_ros.analysis.recording import Recording
from safempc_ros.core.safety import certificate, tube
from safempc_ros.core.safety.controller import Controller
from safempc_ros.core.safety.verification.loop import BackupLoop
from safempc_ros.core.safety.verification.verdict import verify
from safempc_ros.errors import SafeMpcError
from safempc_ros.plants import loader
from safempc_ros.studies.campaign.backup_runs import BackupRuns, Cases
from safempc_ros.studies.campaign.breeding import breed, draw_cases
from safempc_ros.studies.campaign.hard_starts import search_starts
from safempc_ros.studies.campaign.holds import hold, slowest_cases
from safempc_ros.studies.campaign.judge import Judge
from safempc_ros.studies.campaign.legs import run_leg
from safempc_ros.studies.campaign.record import Record
from safempc_ros.studies.campaign.rig import Rig
from safempc_ros.studies.campaign.trial import run_lessons, run_sprints
from safempc_ros.studies.campaign.wishes import Adversary
from safempc_ros.studies.campaign.world import true_plant
from safempc_ros.studies.campaign.world.motion import Motion
from safempc_ros.studies.campaign.world.true_plant import TruePlant
from safempc_ros.studies.campaign.world.truth import draw_shares, draw_truth, truth_at

SERVO = ROOT / "test/studies/servo.yaml"


@pytest.fixture(scope="module")
def servo():
    return load_plant(SERVO)


@pytest.fixture(scope="module")
def rough_link():
    return load_plant(ROOT / "test/plants/files/rough_link.yaml")


def with_system(plant, **changes):
    system = replace(plant.system, **changes)
    return replace(plant, settings=replace(plant.settings, system=system))


def attacked(attack, plant, seed=0):
    record = Record(seed)
    attack(plant, record, np.random.default_rng(seed))
    return record


def kinds(attack, plant):
    return {finding.kind for finding in attacked(attack, plant).findings}


def holds(plant, record, rng):
    hold(plant, slowest_cases(plant, record, rng), record, rng)


def lessons(plant, record, rng, steps=600, first=(), filtering=False):
    run_lessons(Rig(plant, record, rng, filtering), steps, first)


@pytest.mark.parametrize("attack", [search_starts, holds, run_sprints, lessons])
def test_a_sound_plant_file_has_no_findings(cartpole, attack):
    record = attacked(attack, cartpole)
    assert record.findings == []
    assert max(record.nearest, record.nearest_on_backup) > 0.9


@pytest.mark.thorough
def test_it_catches_a_corner_that_is_slowly_unstable(monkeypatch):
    box = {"x": [-0.3, 0.3], "v": [-0.3, 0.3], "theta": [-0.02, 0.02], "omega": [-0.2, 0.2]}
    changes = {
        "dynamics.parameters.rail_friction.range": [0, 1.1],
        "backup": {"state_weights": [2, 8, 12, 10], "input_weights": [40]},
        "safe_set": {"given": True, "bounds": box},
    }
    with pytest.raises(SafeMpcError, match="does not settle"):
        load_plant("cartpole", changes)

    def limits_only(*arguments):
        verdict = verify(*arguments)
        return verdict._replace(lost=np.zeros_like(verdict.lost))

    # Now runs only have to keep the limits, for as long as the typical plant takes to settle.
    monkeypatch.setattr(BackupLoop, "slowest_poles", lambda _, rests, *__: np.zeros(len(rests)))
    monkeypatch.setattr(certificate, "verify", limits_only)
    monkeypatch.setattr(loader, "write_checked", lambda *_: None)
    assert kinds(holds, load_plant("cartpole", changes)) & {"violations", "falls"}


@pytest.mark.parametrize(
    ("doubling_seconds", "found"), [(-60, []), (60, ["growing_oscillations"]), (1, ["falls"])]
)
def test_a_hold_finds_what_no_limit_forbids(cartpole, doubling_seconds, found):
    system, equations, rng = cartpole.system, cartpole.equations, np.random.default_rng(0)
    home, rail = system.backup.home[None], np.array(equations.names) == "rail_friction"

    def corner(friction):
        return np.where(rail, friction, equations.upper)

    def too_fast(friction):
        plants = np.pad(corner(friction), (0, 3))[None]
        pole = system.certificate.loop.slowest_poles(home, plants, np.array([False]))[0]
        return pole - 2 ** (system.prior.period / doubling_seconds)

    plant = replace(cartpole, equations=replace(equations, upper=corner(brentq(too_fast, 0, 9))))
    limits, record = system.state_constraints, Record(0)
    plant = with_system(plant, state_constraints=replace(limits, limits=1e9 * limits.limits))
    shares = np.ones_like(draw_shares(plant, rng, 1, corners=1.0))
    start = home[:, :4] + [0.5, 0, 0, 0]
    hold(plant, Cases(start, home, shares, np.zeros(1), np.ones(1)), record, rng)
    assert [finding.kind for finding in record.findings] == found
    assert found or record.counts["held_seconds"] >= 120


@pytest.mark.thorough
def test_it_catches_a_safe_set_that_was_repaired_until_one_seed_passed():
    """Release 0.2 made the arm's so, and recorded it. It fails only from rare starts."""
    recording = Recording(Bag(ROOT / "test/project/release_0_2/arm/run.mcap.zstd"))
    next(iter(recording))
    arm, rng = load_plant("arm"), np.random.default_rng(0)
    old = replace(recording.settings.system.certificate.safe_set, backup=arm.system.backup)
    plant = with_system(arm, certificate=replace(arm.system.certificate, safe_set=old))
    runs = BackupRuns(plant, draw_cases(plant, rng, 1000), rng)
    for _ in range(60):
        runs.run(1)
    assert (runs.peaks > 0).any(axis=1).mean() < 0.02
    assert any(attacked(search_starts, plant, seed).findings for seed in range(3))
    assert not kinds(search_starts, arm)


def test_it_catches_a_tube_without_products_of_parameters(servo, monkeypatch):
    assert not kinds(run_sprints, servo)
    products_of = tube.products_of

    def first_order_only(*arguments):
        products = products_of(*arguments)
        bounds = {each.name for each in fields(products)} - {"axes", "to_axes", "main"}
        return replace(products, **{name: 0 * getattr(products, name) for name in bounds})

    monkeypatch.setattr(tube, "products_of", first_order_only)
    assert "tubes_too_small" in kinds(run_sprints, load_plant(SERVO))


@pytest.mark.slow
def test_a_set_has_no_tip_that_a_saturated_input_lets_fall():
    """No limit warns of such a fall, so the certificate's runs also climb on the input."""
    plant = load_plant(rig_file("rough/short_cart"))
    assert not any(attacked(search_starts, plant, seed).findings for seed in range(100, 106))


def test_it_catches_a_beta_that_is_too_small(cartpole):
    plant = with_system(cartpole, planner=replace(cartpole.system.planner, beta=0.1))
    assert kinds(run_sprints, plant) & {"tubes_too_small", "false_alarms"}


def started(plant, filtering, seed=0):
    rig = Rig(plant, Record(seed), np.random.default_rng(seed), filtering)
    rig.mount(draw_truth(plant, rig.rng, corners=1.0))
    rig.start()
    return rig


@pytest.mark.parametrize("limit", ["shaft <= 4", "shaft >= -4"])
def test_the_search_takes_the_wish_that_leads_to_its_limit(servo, limit):
    rig = started(servo, filtering=True)
    adversary = Adversary(rig, "a search for a limit")
    adversary.limit = rig.judge.limits.labels.index(limit)
    for _ in range(150):
        rig.tick(wish=adversary())
    assert rig.judge.limits.excess(rig.true.state)[adversary.limit] > -0.2


def test_the_search_gets_nearer_to_the_tubes_edge_than_a_steady_wish(servo):
    def typical_norm(tactic):
        rig = started(servo, filtering=True)
        run_leg(rig, 100, "a plain run", tactic)
        return np.average(range(len(rig.record.norms)), weights=rig.record.norms)

    assert typical_norm("a search for the tube's edge") > typical_norm("a steady wish")


def test_goals_lie_on_or_beyond_the_limits_and_flip_at_speed(servo):
    rig = started(servo, filtering=False)
    run_leg(rig, 100, "a plain run", "flipping goals")
    assert abs(rig.controller.goal[0]) >= 4
    assert rig.record.counts["goal_flips"] >= 5
    assert rig.record.findings == []


def test_a_joint_that_turns_freely_is_judged_modulo_a_turn():
    joints = [{"name": "shaft", "input": "current", "wrap": True}]
    bounds = {"shaft_rate": [-4, 4], "current": [-3, 3]}
    wheel = load_plant(SERVO, {"joints": joints, "constraints": {"bounds": bounds}})
    rig = started(wheel, filtering=True)
    for _ in range(300):
        rig.tick(wish=np.array([3.0]))
    rig.judge.close("the turns")
    assert rig.true.state[0] > 3 * np.pi
    assert (rig.record.findings, rig.record.counts["breaches"]) == ([], 0)


def test_lessons_learn_and_follow_from_their_seed(cartpole):
    attack = partial(lessons, steps=300, first=(2,))
    first, second = (attacked(attack, cartpole, 7) for _ in range(2))
    assert first == second
    assert first.counts["models"] > first.counts["models_refused"]


def test_backup_runs_command_what_the_controller_does(rough_link):
    rig, rng = started(rough_link, filtering=False), np.random.default_rng(0)
    rig.true.push[1] = 2.0
    rig.tick(solves=False)
    rig.true.push[1], last = 0.0, rig.controller.last
    runs = BackupRuns(
        rough_link, draw_cases(rough_link, rng, 1)._replace(rests=last.rest[None]), rng
    )
    runs.observed = last.estimate.observed[None]
    for _ in range(30):
        runs.observe(runs.commands(), rig.reading[None])
        rig.tick(solves=False)
        np.testing.assert_allclose(runs.commands()[0], rig.controller.last.input, atol=1e-9)


def test_bred_starts_lie_on_the_boundary(rough_link):
    rng, terminal = np.random.default_rng(0), rough_link.system.terminal
    children = breed(rough_link.system, *(draw_cases(rough_link, rng, 50) for _ in range(2)), rng)
    excess = terminal.relative.excess(np.hstack([children.starts, children.rests]))
    np.testing.assert_allclose(excess[:, terminal.on_state].max(axis=1), 0, atol=1e-9)
    assert excess.max() < 1e-9


def test_a_row_of_compiled_plants_moves_as_each_does_alone_in_casadi(rough_link, monkeypatch):
    rng = np.random.default_rng(0)
    cases = draw_cases(rough_link, rng, 3)
    commands, lateness = rng.uniform(-4, 4, (5, 3, 1)), rng.uniform(0, 0.004, (5, 3))

    def ends(which):
        plant = TruePlant(rough_link, truth_at(rough_link, cases.shares[which]), rng)
        plant.place(cases.starts[which], cases.rests[which, 2:])
        np.testing.assert_allclose(plant.augmented(), cases.starts[which])
        for command, late in zip(commands, lateness, strict=True):
            plant.step(command[which], late[which])
        return plant.augmented()

    together = ends(slice(3))
    monkeypatch.setattr(true_plant, "_motion_of", partial(Motion, readable=True))
    np.testing.assert_allclose(together, [ends(k) for k in range(3)], atol=1e-9)


@pytest.mark.slow
def test_the_command_gives_each_finding_a_command_that_repeats_it(tmp_path):
    arguments = "cartpole", "--set", "planner.beta=0.1"
    result = safempc("campaign", *arguments, "--steps", 15_000, "--jobs", 2, cwd=tmp_path)
    assert (result.status, result.plants[0]["trials"]) == (1, 3)
    finding = result.plants[0]["findings"][-1]
    again = safempc(*shlex.split(finding["repeat"])[1:], cwd=tmp_path)
    assert finding in again.plants[0]["findings"]


@pytest.mark.thorough
def test_the_command_reports_findings_and_draws_its_picture(tmp_path):
    result = safempc(
        "campaign", "cartpole", "--set", "planner.beta=0.1", "--steps", 1, cwd=tmp_path
    )
    assert (result.status, result.finished) == (1, True)
    assert result.steps > result.steps_with_solver >= 5000
    assert result.backup_steps > result.backup_runs > 1000
    assert result.plants[0]["findings"][0]["repeat"] in result.text
    assert (tmp_path / "campaign.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_without_plants_is_refused(tmp_path):
    result = safempc("campaign", tmp_path, cwd=tmp_path)
    assert result.status == 2
    assert "no plant files" in result.error


@pytest.mark.parametrize(("kick", "counted"), [(0.001, "false_stops"), (50, "stops_while_void")])
def test_only_a_push_out_of_the_safe_set_excuses_a_stop(cartpole, kick, counted):
    system, rng, record = cartpole.system, np.random.default_rng(0), Record(0)
    plant = TruePlant(cartpole, draw_truth(cartpole, rng), rng)
    judge, controller = Judge(cartpole, plant, record), Controller(system, None)
    plant.reset(np.zeros(4))
    plant.push[3] = kick
    decision = controller.step(plant.measure())
    assert judge.step(decision, False, plant.step(decision.input), system)
    plant.push[3] = 0
    assert not judge.step(controller.stop("a fault"), False, plant.step(np.zeros(1)), system)
    assert record.counts["false_stops"] + record.counts["stops_while_void"] == 1
    assert record.counts[counted] == 1


def test_a_limit_that_is_broken_only_between_ticks_is_found(cartpole):
    system, rng, record = cartpole.system, np.random.default_rng(0), Record(0)
    plant = TruePlant(cartpole, draw_truth(cartpole, rng), rng)
    decision, path = Controller(system, None).step(plant.measure()), np.zeros((3, 4))
    path[1, 0] = 3.01
    assert Judge(cartpole, plant, record).step(decision, False, path, cartpole.system)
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


@pytest.mark.slow
def test_a_late_command_takes_no_speed_over_its_limit(quick_arm):
    record = attacked(partial(lessons, steps=1000, first=(2,), filtering=True), quick_arm)
    assert record.findings == []
    assert record.nearest > 0.9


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
