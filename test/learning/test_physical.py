"""Learning the declared parameters, judged by the simulator's true ones."""

import json
import re

import loops
import numpy as np
import pytest
from excitation import lift, record, singly, true_parameters, truth_in_model
from helpers import ROOT, rig_file, thorough

from safempc_ros import Simulation, Simulator, load_plant
from safempc_ros.core.model.learned import Transitions
from safempc_ros.learning import physical
from safempc_ros.learning.estimates import Estimate, estimates
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.physical import SAMPLE
from safempc_ros.studies.bench.training_time import training_time

RIGS = ["direct_drive", "short_cart", "rotary", "quadrotor", "wide_arm"]
slow = pytest.mark.slow


@pytest.fixture
def cartpole():
    return loops.plant("cartpole")


def learn(plant, data, model=None):
    learner = Learner(plant.system, model)
    for transition in singly(data):
        learner.add(transition)
    verdict = learner.retrain()
    assert verdict.model is not None, verdict.reason
    return verdict


def found(plant, model):
    return {each.name: each for each in estimates(plant.system, model)}


def holds(estimate, truth):
    return abs(estimate.value - truth) < estimate.margin


def alarmed(data):
    data.breach[:3], data.alarm[2] = True, True
    return data


def test_the_parameters_are_found_and_reported(cartpole):
    verdict = learn(cartpole, record(cartpole, 200))
    for name, truth, margin in [("cart_mass", 0.5, 0.01), ("rail_friction", 0.1, 0.02)]:
        estimate = found(cartpole, verdict.model)[name]
        assert holds(estimate, truth) and estimate.margin < margin
    assert re.search(r"covers .*\ncart_mass 0\.\d{3} ± 0\.00\d", verdict.reason)
    assert "pivot_friction is not determined by the data" in verdict.reason
    assert not verdict.warnings and not verdict.model.physics.mean[-1]
    assert (verdict.model.disturbance < 0.2 * cartpole.system.noise_floor).all()


def test_an_estimate_has_the_digits_that_its_interval_allows():
    assert str(Estimate("pole_mass", 0.025123, 0.00041, 0.02, 0.03)) == "pole_mass 0.0251 ± 0.0004"
    assert str(Estimate("stiffness", 1234.5, 31.0, 1000, 2000)) == "stiffness 1234 ± 31"


def test_a_parameter_outside_its_range_is_a_warning(tmp_path):
    plant = lift(tmp_path)
    verdict = learn(plant, record(plant, 300, truth={"mass": 2.3}))
    assert holds(found(plant, verdict.model)["mass"], 2.3)
    assert re.fullmatch(r"mass 2\.\d+ ± .* is outside its range, 1.8 to 2.2", *verdict.warnings)


def test_positions_alone_give_the_mass_the_lag_and_the_friction(tmp_path):
    flaws = {
        "reports_velocity": False,
        "resolution": 1e-4,
        "dry_friction": [0.3, 1.0],
        "lag": [0.005, 0.03],
    }
    plant = lift(tmp_path, flaws, {"delay": 0.03})
    simulator, model = Simulator(plant), learn(plant, record(plant, 1000, push=0.4)).model
    truths = {
        "mass": 2.15,
        "force lag": simulator.lags[0],
        "dry friction of height": simulator.friction[0],
    }
    for name, truth in truths.items():
        assert found(plant, model)[name].determined and holds(found(plant, model)[name], truth)
    assert max(truth_in_model(plant.system, model, true_parameters(plant))) < 1


def test_undeclared_friction_is_found_and_named(tmp_path):
    sticky = lift(tmp_path, {"dry_friction": [0.6, 0.6]})
    data, plant = record(sticky, 500, push=0.3), lift(tmp_path)
    verdict = learn(plant, data)
    assert holds(
        found(plant, verdict.model)["dry friction of height"], Simulator(sticky).friction[0]
    )
    assert "`dry_friction`" in verdict.warnings[0]


def test_nothing_is_learned_of_what_varies(tmp_path):
    plant = lift(tmp_path, mass={"value": 2.0, "range": [1.8, 2.2], "varies": True})
    model = learn(plant, record(plant, 500, truth={"mass": 1.8})).model
    assert "mass" not in found(plant, model)
    for mass in (1.8, 2.2):
        assert max(
            truth_in_model(plant.system, model, np.array([mass, 2.5, 0.0, 0.0]))
        ) == pytest.approx(1)


def test_every_transition_counts(tmp_path):
    """Also those outside the sample that the search runs on."""
    plant = lift(tmp_path)
    data = record(plant, 2 * SAMPLE, push=0.4)
    mean = learn(plant, data).model.physics.mean
    for row in range(10, len(data), len(data) // 3 + 64):
        changed = data[np.arange(len(data))]
        changed.following[row, 1] += 0.002
        changed.point[row + 1, 1] += 0.002
        assert not np.allclose(learn(plant, changed).model.physics.mean, mean, rtol=1e-9, atol=0)


@pytest.mark.slow
def test_the_noise_of_the_sensors_does_not_bias_a_fit_at_rest():
    """Least squares on the same readings is far off, and sure of it."""
    plant = load_plant("pendulum")
    system, truth, data = plant.system, true_parameters(plant), record(plant, 6000, push=0)
    slope = system.family.dynamics.linearise(system.origin, truth).jacobian[1]
    plain = np.linalg.lstsq(data.point, data.following[:, 1], rcond=None)[0]
    online = Learner(system)
    for transition in singly(data[:1500]):
        online.add(transition)
        online.update()
    for model in (learn(plant, data).model, online.model):
        ours = system.family.dynamics.linearise(system.origin, model.physics.mean).jacobian[1]
        assert abs(ours[1] - slope[1]) < 0.03 < 0.3 < abs(plain[1] - slope[1])
        assert max(truth_in_model(system, model, truth)) <= 1


def rests(plant, seconds, corners):
    family, period = plant.system.family, plant.system.prior.period
    for seed, corner in enumerate(family.sample_corners(np.random.default_rng(0), corners)):
        simulator, truth = (
            Simulator(plant, seed),
            dict(zip(plant.equations.names, corner, strict=False)),
        )
        data = record(plant, round(max(seconds) / period), 0, seed, truth, simulator=simulator)
        for duration in seconds:
            # The fit itself, since a model of rest alone may be too poor to be deployed.
            seen, system = data[: round(duration / period)], plant.system
            model = physical.train(system, seen, system.initial_model())[0].model
            reached = truth_in_model(plant.system, model, true_parameters(plant, simulator))
            # A parameter that nothing has determined lies on the very edge.
            assert max(reached) <= 1 + 1e-9, (truth, duration)


@pytest.mark.parametrize("name", ["cartpole", thorough("pendulum"), thorough("arm")])
def test_after_a_rest_the_model_still_holds_the_truth(name):
    rests(loops.plant(name), [10, 120], corners=2)


@slow
@pytest.mark.parametrize(
    "name", ["cartpole", "pendulum", "arm", *RIGS, *(f"rough/{each}" for each in RIGS)]
)
def test_after_an_hour_of_rest_too(name):
    shipped = (ROOT / "config" / f"{name}.yaml").exists()
    plant = load_plant(name if shipped else rig_file(name))
    rests(plant, [10, 120], corners=4)
    rests(plant, [3600], corners=1)


def test_a_long_rest_does_not_crowd_out_what_motion_taught(cartpole):
    moving = record(cartpole, 200, push=0.3)
    both = Transitions.join([moving, record(cartpole, 6000, push=0, seed=1)])
    before, after = (found(cartpole, learn(cartpole, each).model) for each in (moving, both))
    for name, truth in [("cart_mass", 0.5), ("pole_mass", 0.5), ("rail_friction", 0.1)]:
        assert holds(after[name], truth) and after[name].margin < 1.1 * before[name].margin


def test_late_commands_are_counted_and_do_not_widen_the_model(cartpole):
    on_time = learn(cartpole, record(cartpole, 1000, push=0.3))
    late = learn(
        cartpole, record(cartpole, 1000, push=0.3, late=lambda step: 0.025 * (step % 100 == 50))
    )
    assert on_time.late == 0 and 8 <= late.late <= 10
    assert f"{late.late} of 1000 commands acted late" in late.reason
    assert late.model.scale.max() == 1
    assert (late.model.disturbance < 0.2 * cartpole.system.noise_floor).all()
    for name, estimate in found(cartpole, late.model).items():
        assert estimate.margin < 1.1 * found(cartpole, on_time.model)[name].margin


@slow
def test_with_late_commands_more_episodes_never_cost_more():
    cartpole = load_plant("cartpole")
    simulation, rng = Simulation(cartpole), np.random.default_rng(0)
    send = simulation.simulator.command
    simulation.simulator.command = lambda applied, late=0.0: send(
        applied, late + 0.025 * (rng.random() < 0.01)
    )
    episodes = [each.summary(cartpole.system) for each in simulation.episodes(30)]
    costs = np.array([each["cost"] for each in episodes])
    assert sum(each["violations"] for each in episodes) == 0
    assert simulation.verdicts[-1].late > 0
    assert np.median(costs[20:]) <= 1.01 * costs.min(), costs
    assert costs[5:].max() < 1.04 * costs.min(), costs


@pytest.mark.parametrize("delay", [0.01, 0.02, 0.05])
def test_an_undeclared_delay_is_named(tmp_path, delay):
    plant = lift(tmp_path)
    data = record(plant, 400, late=lambda step: delay)
    reason = Learner(plant.system, past=singly(data)).retrain().reason
    advice = float(re.search(r"set `timing.delay` to ([\d.]+)", reason)[1])
    assert advice <= delay <= advice + plant.system.timing.jitter


@pytest.mark.slow
def test_online_updates_reach_what_retraining_finds_and_skip_a_contradiction():
    plant = load_plant("pendulum")
    data, learner = record(plant, 100, push=0.3), Learner(plant.system)
    for transition in singly(data):
        learner.add(transition)
        assert (
            max(truth_in_model(plant.system, learner.update().model, true_parameters(plant))) <= 1
        )
    online, whole = (
        found(plant, each)["mass"] for each in (learner.model, learn(plant, data).model)
    )
    assert holds(online, whole.value) and online.margin < 2 * whole.margin
    learner.add(transition._replace(following=transition.following + 0.5))
    assert "contradict" in learner.update().reason
    assert learner.model.version == 100


def test_a_model_without_its_transitions_is_the_prior_until_an_alarm(tmp_path):
    plant = lift(tmp_path)
    given, rest = (
        learn(plant, record(plant, 500, push=0.4)).model,
        record(plant, 50, push=0, seed=1),
    )
    assert found(plant, learn(plant, rest).model)["friction"].margin > 0.5
    kept = found(plant, learn(plant, rest, given).model)["friction"]
    assert holds(kept, 2.5) and kept.margin <= found(plant, given)["friction"].margin

    lighter = alarmed(record(plant, 60, seed=2, truth={"mass": 1.9}))
    model = learn(plant, Transitions.join([rest, lighter]), given).model
    assert holds(found(plant, model)["mass"], 1.9)


def test_a_push_is_no_dynamics(cartpole):
    simulator = Simulator(cartpole)

    def push(step):
        simulator.state = simulator.state + np.array([0, 0, 0, 0.3 * (step == 150)])
        return 0.0

    model = learn(cartpole, record(cartpole, 400, late=push, simulator=simulator)).model
    assert max(truth_in_model(cartpole.system, model, true_parameters(cartpole))) < 1
    assert (model.disturbance < 0.5 * cartpole.system.noise_floor).all()


def test_the_push_that_raised_an_alarm_is_no_change_of_the_plant():
    arm, rows = loops.plant("arm"), np.loadtxt(ROOT / "test/learning/pushed_arm.csv", delimiter=",")
    verdict = learn(arm, Transitions(*np.hsplit(rows[:, :12], [6, 10]), *(rows[:, 12:].T > 0)))
    assert holds(found(arm, verdict.model)["payload"], 0.3)
    (warning,) = verdict.warnings
    assert "has not come again" in warning


def test_a_change_that_outlasts_its_alarm_is_named(cartpole):
    verdict = learn(cartpole, alarmed(record(cartpole, 33, push=0.05, truth={"cart_mass": 0.6})))
    assert re.search("cart_mass .* is outside its range", verdict.warnings[0])


@pytest.mark.parametrize(
    ("name", "gain", "alarm"), [("arm", 0.6, True), ("arm", 0.4, False), ("cartpole", 1.7, False)]
)
def test_a_weak_or_strong_drive_does_not_pass_for_a_force(name, gain, alarm):
    plant = load_plant(name)
    data = record(plant, 33, push=0.05)
    data.point[:, -plant.system.prior.inputs :] /= gain
    verdict = Learner(plant.system, past=singly(alarmed(data) if alarm else data)).retrain()
    assert verdict.model is None
    assert f"times too {'large' if gain < 1 else 'small'}" in verdict.reason


def test_repeated_transitions_and_too_few(cartpole):
    data = record(cartpole, 30)
    learn(cartpole, data[np.zeros(60, dtype=int)])
    for few in (data[:0], data[:5]):
        assert "too little data" in Learner(cartpole.system, past=singly(few)).retrain().reason


@slow
def test_seven_joints_with_28_parameters(tmp_path):
    (tmp_path / "chain.py").write_text(
        "import casadi as ca\n"
        "def chain(x, u, p):\n"
        "    q = [0, *(x[2 * k] for k in range(7))]\n"
        "    pull = [p[f'spring{k}'] * (q[k] - q[k + 1]) for k in range(7)] + [0]\n"
        "    force = [u[k] + pull[k] - pull[k + 1] - p[f'drag{k}'] * x[2 * k + 1]\n"
        "             - p[f'weight{k}'] * ca.sin(q[k + 1]) for k in range(7)]\n"
        "    return [each for k in range(7) for each in (x[2 * k + 1], force[k] / p[f'mass{k}'])]\n"
    )
    names = [f"{kind}{k}" for kind in ("mass", "spring", "drag", "weight") for k in range(7)]
    truth = np.random.default_rng(0).uniform(0.8, 1.2, len(names))
    limits = {"q{}": 1, "q{}_rate": 2, "u{}": 15}
    document = {
        "name": "chain",
        "period": 0.02,
        "joints": [{"name": f"q{k}", "input": f"u{k}"} for k in range(7)],
        "dynamics": {
            "function": "chain.py:chain",
            "parameters": {name: {"value": 1, "range": [0.8, 1.2]} for name in names},
        },
        "constraints": {
            "bounds": {
                name.format(k): [-most, most] for name, most in limits.items() for k in range(7)
            }
        },
        "backup": {"state_weights": [100, 10] * 7, "input_weights": [1] * 7},
        "noise": [0.0002, 0.002] * 7,
        "simulation": {"parameters": dict(zip(names, truth.tolist(), strict=True))},
    }
    (tmp_path / "chain.yaml").write_text(json.dumps(document))
    plant = load_plant(tmp_path / "chain.yaml")
    model = learn(plant, record(plant, 2000, push=0.5)).model
    # The first spring is fixed to the ground, and q is nearly sin q. Data tells only their sum.
    left_open = [each.name for each in estimates(plant.system, model) if not each.determined]
    assert left_open == ["spring0", "weight0"]
    assert max(truth_in_model(plant.system, model, true_parameters(plant))) < 1


@slow
def test_the_benchmark_trains_on_an_hour():
    rows = training_time()
    assert rows[-1]["transitions"] == 360_000
    assert all(row["deployed"] for row in rows)
