"""What `accept` lets through, and what its evidence is worth."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, safempc, slow, thorough
from loops import FILES, closed_loop, plant
from machine import Machine, corners, equations
from scipy.stats import beta

from safempc_ros import InputError, SafeMpcError, Simulation, load_plant
from safempc_ros.core.safety import certificate
from safempc_ros.core.safety.certificate import CONFIDENCE, Evidence, accept
from safempc_ros.core.safety.controller import Controller
from safempc_ros.core.safety.verification.draws import JUMP_STEPS, draw_runs, slowest_plants
from safempc_ros.core.safety.verification.endings import is_standing
from safempc_ros.core.safety.verification.simulation import simulate
from safempc_ros.core.safety.verification.verdict import judge, verify
from safempc_ros.plants.design import UnsafeSetError
from safempc_ros.plants.settings import Settings
from safempc_ros.plants.variables import Variables

SHIPPED = ["cartpole", "pendulum", "arm"]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.yaml"))


def scaled(safe_set, factor):
    """The set with more or less room around the setpoint."""
    backup, rows = safe_set.backup, safe_set.rows
    room = -rows.excess(np.append(backup.setpoint, backup.home))
    limits = rows.limits + (factor - 1) * room * safe_set.on_state
    return replace(safe_set, rows=replace(rows, limits=limits))


def smaller(safe_set, factor):
    """The set with its states nearer to their rest points."""
    backup, rows, size = safe_set.backup, safe_set.rows, len(safe_set.backup.setpoint)
    more = (1 / factor - 1) * rows.normals[:, :size]
    on_rest = -more @ np.eye(len(backup.home))[backup.family.held[:size]]
    return replace(safe_set, rows=replace(rows, normals=rows.normals + np.hstack([more, on_rest])))


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        *((name, 1) for name in SHIPPED),
        *(slow(name, 10) for name in SHIPPED + EXAMPLES),
    ],
)
def test_a_set_passes_on_further_seeds(name, seeds):
    for seed in range(1, seeds + 1):
        failed = plant(name).system.certificate.check(seed).failed
        assert len(failed) > 1000
        assert not failed.any()


def test_each_attempt_gets_draws_of_its_own_and_a_refused_set_is_no_evidence(monkeypatch):
    system, verdicts = plant("hoist").system, []

    def watched(*arguments):
        verdicts.append(verify(*arguments))
        return verdicts[-1]

    def propose(refused):
        assert refused is (verdicts[-1] if verdicts else None)
        return scaled(system.terminal, 1.1) if len(verdicts) < 2 else smaller(system.terminal, 0.9)

    monkeypatch.setattr(certificate, "verify", watched)
    accepted = accept(system.certificate.loop, propose, system.state_names)
    accepted.check()
    assert [each.failed.any() for each in verdicts] == [True, True, False, False]
    assert accepted.evidence.attempt == 3
    for first, second in itertools.pairwise(verdicts):
        assert (first.runs.habits[:1000, 0] == second.runs.habits[:1000, 0]).mean() < 0.01


def test_the_starts_are_independent_and_on_the_boundary():
    safe_set = plant("arm").system.terminal
    starts, rests = safe_set.sample(np.random.default_rng(0), 2000)
    excess = safe_set.relative.excess(np.hstack([starts, rests]))
    assert np.abs(excess[:, safe_set.on_state].max(axis=1)).max() < 1e-8
    # Only the corners of the rest points, and their vertices, come up more than once.
    assert min(len(np.unique(each, axis=0)) for each in (rests, starts)) > 1500
    touched = (excess[:, safe_set.on_state] > -1e-8).sum(axis=1)
    assert 0.4 < np.mean(touched >= starts.shape[1]) < 0.75


def test_the_stated_share_is_the_binomial_bound_and_grows_with_each_attempt():
    shares = [Evidence(12_000, attempt, 0.01, 0.9, 1.0).failing_share for attempt in range(1, 200)]
    assert shares == sorted(set(shares))
    # The chance that a set which fails in just that share passes, over all attempts.
    assert 0.99 < sum(beta.sf(share, 1, 12_000) for share in shares) / (1 - CONFIDENCE) <= 1


@pytest.mark.parametrize("name", ["cartpole", "rough_link", "late_link"])
def test_the_slowest_pole_is_that_of_an_independent_simulator(name):
    """A nudge is followed until only the slowest mode is left, without noise or friction."""
    shipped = plant(name)
    system, loop = shipped.system, shipped.system.certificate.loop
    family, parameters = system.family, corners(shipped)[-1]
    machine = Machine(shipped, parameters, share=0.5, late=1)
    machine.jitter, machine.bias = system.timing.jitter, 0 * machine.bias
    machine.make_ideal()
    machine.reset(np.full(system.prior.outputs, 1e-6))
    values = family.middle.copy()
    values[: len(parameters)] = list(parameters.values())
    (pole,) = loop.slowest_poles(system.backup.home[None], values[None], np.ones(1, bool))
    steps, observed, sizes = int(-16 / np.log(pole)), 0 * system.backup.setpoint, []
    for _ in range(steps):
        command = system.backup(observed)
        machine.step(command)
        observed = family.dynamics.step(np.append(observed, command), family.middle)
        shown = machine.read()[system.noise.reported]
        observed += system.observer.gain @ (shown - observed[system.noise.seen])
        sizes.append(np.abs(machine.state).max())
    early, late = (max(sizes[k * steps // 4 : (k + 1) * steps // 4]) for k in (1, 3))
    assert np.log(late / early) / (steps / 2) == pytest.approx(np.log(pole), rel=0.15)


def test_the_slowest_corner_is_found_from_any_plant_and_sets_its_runs_length(cartpole):
    system, rng = cartpole.system, np.random.default_rng(0)
    loop, every = system.certificate.loop, system.family.corners(rng)
    homes, late = np.tile(system.backup.home, (len(every), 1)), np.ones(len(every), bool)
    slowest = max(loop.slowest_poles(homes, every, each).max() for each in (late, ~late))
    found = slowest_plants(loop, homes, system.family.sample(rng, len(every)))[1]
    assert found.max() == pytest.approx(slowest)
    assert slowest ** (system.certificate.evidence.longest_run / system.prior.period) < 0.011


def test_what_varies_may_also_stay_at_its_worst():
    tipping = plant("tipping")
    system, rng = tipping.system, np.random.default_rng(0)
    state, rests = system.terminal.sample(rng, 2000)
    gains = system.backup.gain_at(rests)[:, 0]
    worst = {"weight": 8, "overhang": 13, "motor": 2.8, "drag": 0.3}
    rate = equations(tipping)
    for _ in range(300):
        torque = np.clip(rests[:, 2] + (gains * (state - rests[:, :2])).sum(axis=1), -3, 3)
        for _ in range(4):
            state = state + 0.005 * rate(state.T, torque[None], list(worst.values())).full().T
        assert (np.abs(state) <= [0.6, 2]).all()


@pytest.mark.parametrize(("jump_steps", "jumps"), [(-1000, False), (-2, True)])
def test_a_refusal_names_the_plant_that_failed_and_only_jumps_that_came(jump_steps, jumps):
    tipping = plant("tipping")
    found, names = tipping.system.certificate, Variables(tipping.settings.document)
    loop, rng = found.loop, np.random.default_rng(0)
    light, heavy = np.tile(loop.backup.family.middle, (2, 1, 1))
    light[0, 0], heavy[0, 0] = 4, 8
    runs = draw_runs(loop, np.array([[0.45, 2.0]]), loop.backup.home[None], rng, light)
    runs.habits[:, JUMP_STEPS] = jump_steps
    error = UnsafeSetError(loop, names, judge(loop, found.safe_set, replace(runs, swapped=heavy)))
    assert error.parameters["weight"] == 8
    assert ("then a jump of weight" in str(error)) == jumps


def with_rail_friction(low, high):
    """A cart-pole with a soft backup gain, which much friction on the rail defeats."""
    return {
        "dynamics.parameters.rail_friction": {"value": low, "range": [low, high]},
        "backup": {"state_weights": [2, 8, 12, 10], "input_weights": [40]},
        "safe_set.bounds": {"theta": [-0.4, 0.4], "omega": [-2.2, 2.2]},
    }


def test_a_corner_that_grows_slowly_is_refused_even_from_a_small_given_set():
    """The gain is just too weak for the heaviest bob, which then takes minutes to fall."""
    small = {"given": True, "bounds": {"theta": [-0.1, 0.1], "omega": [-0.1, 0.1]}}

    def load(gain):
        return load_plant("pendulum", {"safe_set": small, "backup": {"gain": [[-gain, -0.4]]}})

    assert load(1.2).system.certificate.evidence.margin == 0
    with pytest.raises(SafeMpcError, match=r"mass = 0\.17.* a pole has size 1\.000"):
        load(0.998 * 0.17 * 9.81 * 0.5)


def test_a_run_that_stands_still_is_at_rest_in_a_set_with_lopsided_speeds():
    found = plant("pendulum").system.certificate
    extent, rng = found.safe_set.extent.copy(), np.random.default_rng(0)
    extent[1, 1] = 0.1
    homes = np.tile(found.loop.backup.home, (50, 1))
    runs = draw_runs(found.loop, found.loop.backup.state_at(homes), homes, rng)
    assert not judge(found.loop, replace(found.safe_set, extent=extent), runs).lost.any()


def test_a_run_that_only_jumps_keep_moving_is_at_rest():
    found, rng = plant("hoist").system.certificate, np.random.default_rng(0)
    loop, extent = found.loop, found.safe_set.extent * [1, 0.25]
    slow_set, homes = replace(found.safe_set, extent=extent), np.tile(loop.backup.home, (300, 1))
    runs = draw_runs(loop, loop.backup.state_at(homes), homes, rng)
    assert not is_standing(slow_set, simulate(loop, runs)).all()
    assert not judge(loop, slow_set, runs).lost.any()


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.55, 0.6])
def test_a_speed_limit_near_what_jumps_cause_passes_on_further_seeds(speed):
    limit = {"constraints.bounds.height_rate": [-speed, speed]}
    found = load_plant(FILES / "hoist.yaml", limit).system.certificate
    assert not any(found.check(seed).failed.any() for seed in range(1, 6))


def test_a_third_of_the_runs_never_jump_and_a_third_jump_once():
    loop = plant("hoist").system.certificate.loop
    homes = np.tile(loop.backup.home, (3000, 1))
    runs = draw_runs(loop, loop.backup.state_at(homes), homes, np.random.default_rng(0))
    payloads = np.array([runs.plants_in(step)[:, 0] for step in range(runs.steps.max() + 1)])
    jumps = (np.diff(payloads, axis=0) != 0).sum(axis=0).clip(max=2)
    assert np.bincount(jumps) / len(runs) == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.thorough
def test_a_greedy_rest_point_leaves_another_joint_its_travel():
    loaded = load_plant(FILES / "tipping_and_sliding.yaml")
    for slide in (-0.8, 0.8):
        rest = loaded.system.terminal.best_rest(np.array([0, 0, slide, 0]))
        assert rest[2] == pytest.approx(slide, abs=0.02)


@pytest.mark.parametrize(
    ("bounds", "motor"),
    [
        thorough({"torque": [-3, 0.5]}, [3.5, 4]),
        slow({"torque": [-3, 0.5]}, [2.8, 5.2]),
        slow({"lean": [-0.2, 0.6]}, [2.8, 5.2]),
    ],
)
def test_far_rest_points_leave_room_to_a_setpoint_beside_a_limit(bounds, motor):
    """There the plant strays by more than the setpoint's whole distance from that limit."""
    overrides = {f"constraints.bounds.{name}": ends for name, ends in bounds.items()}
    overrides["dynamics.parameters.motor"] = {"value": 4, "range": motor}
    found = load_plant(FILES / "tipping.yaml", overrides).system.certificate
    assert np.ptp(found.safe_set.extent[:, 0]) > 0.2
    assert not found.check(1).failed.any()


def test_a_search_names_the_corner_that_grows(monkeypatch):
    monkeypatch.setattr("safempc_ros.plants.loader.diagnose", lambda *_: "")
    with pytest.raises(InputError, match=r"pole has size 1\.00\d+ with .*rail_friction = 1\.1"):
        load_plant("cartpole", with_rail_friction(0, 1.1))


@pytest.mark.slow
@pytest.mark.parametrize("high", [0.9, 0.8, 0.7, 0.6, 0.4])
@pytest.mark.parametrize("low", [0, 0.3])
def test_within_a_range_that_passes_each_narrower_one_does_and_is_safe_for_minutes(low, high):
    wide = load_plant("cartpole", with_rail_friction(low, high))
    for parameters in corners(wide):
        loop = closed_loop(wide, objective="filter", parameters=parameters)
        loop.machine.reset(np.zeros(4))
        for _ in range(30):
            loop.step(np.array([5.0]))
        loop.run(1800, "cut off")
        assert loop.machine.violations == 0


def test_another_set_changes_nothing_that_models_or_the_observer_depend_on():
    system = plant("hoist").system
    model = closed_loop(plant("hoist")).learn(1).controller.model
    narrow = accept(
        system.certificate.loop, lambda _: smaller(system.terminal, 0.5), system.state_names
    )
    other = replace(system, certificate=narrow)
    assert (other.backup, other.observer) == (system.backup, system.observer)
    assert other.fingerprint == system.fingerprint
    assert Controller(other, None, model).model is model
    fast = np.array([0.0, 0.8 * system.terminal.extent[1, 1]])
    assert (system.refusal(fast), bool(other.refusal(fast))) == ("", True)


def test_it_is_stored_whole_with_a_version(cartpole):
    data = json.loads(cartpole.settings.to_json())
    again = Settings.from_json(json.dumps(data)).system.certificate
    assert again.evidence == cartpole.system.certificate.evidence
    data["derived"]["certificate"]["format"] += 1
    with pytest.raises(InputError, match="certificate format 2 needs a newer"):
        Settings.from_json(json.dumps(data))


def test_check_says_what_the_evidence_bounds_and_draws_by_its_seed():
    result = safempc("check", ROOT / "test/plants/files/hoist.yaml", "--seed", 7)
    share = result.evidence["failing_share"]
    assert (result.status, result.evidence["confidence"]) == (0, 0.99)
    assert 0 < share < 1e-3
    assert f"with 99% confidence, under {100 * share:.2g}% of such starts fail" in result.text
    first, second = (plant("hoist").system.certificate.check(seed).runs.starts for seed in (7, 8))
    assert not np.array_equal(first, second)


@pytest.mark.thorough
def test_a_limit_of_1e12_works_or_is_named():
    def first_episode(name, bounds):
        loaded = load_plant(FILES / "hoist.yaml", {f"constraints.bounds.{name}": bounds})
        return next(Simulation(loaded).episodes(1))

    for state in ("height", "height_rate"):
        assert set(first_episode(state, [-1e12, 1e12]).modes) == {"planned"}
    assert "range of force in constraints.bounds" in first_episode("force", [0, 1e12]).reasons[0]
