"""A safe set that follows the model: what it gains, and that each change is safe."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from cables import PATH, UNDECLARED, cabled, cost, fresh, learned_on
from helpers import thorough
from loops import closed_loop
from scipy.linalg import solve_discrete_lyapunov

from safempc_ros import InputError, load_model, load_plant, save_model
from safempc_ros.analysis.certificate_audit import objection_to
from safempc_ros.core.safety.certified import certificates_of, plants_of, with_certificates
from safempc_ros.core.safety.controller import Controller
from safempc_ros.core.safety.verification.draws import draw_runs
from safempc_ros.core.safety.verification.simulation import simulate
from safempc_ros.learning.deployment.certificates import still_holds
from safempc_ros.learning.deployment.choice import deployed
from safempc_ros.learning.storage.model_format import decode_model, encode_model
from safempc_ros.learning.verdict import Verdict
from safempc_ros.loop.handover import Trail
from safempc_ros.plants.certificate_format import pack_certificate, unpack_certificate


@pytest.fixture
def model():
    return learned_on("spring").controller.model


def numbers(system, model):
    return [each.number for each in certificates_of(system, model)]


def test_learning_wins_back_what_the_bound_costs(model):
    first, kept, bold = (
        fresh("spring"),
        fresh("spring", model, follows=False),
        fresh("spring", model),
    )
    assert cost(bold) < cost(kept) < cost(first)
    assert bold.machine.state[0] == pytest.approx(1.35, abs=0.01)
    for loop in (first, kept, bold):
        loop.controller.goal = [1.5, 0]
        loop.run(100)
    assert first.machine.state[0] < kept.machine.state[0] < bold.machine.state[0] < 1.5
    assert bold.controller.last.certificate > 0 == kept.controller.last.certificate
    assert "found a new safe set" in learned_on("spring").learner.verdicts[0].reason


def test_a_certificate_comes_into_force_only_with_a_plan(model):
    loop = fresh("spring")
    loop.run(20)
    loop.controller.set_model(model)
    assert {each.certificate for each in loop.run(5, hold="no solver")} == {0}
    changed = next(each for each in loop.run(20) if each.certificate)
    assert changed.mode == "planned"


@pytest.mark.parametrize("moment", [5, 15, 25, 40])
def test_cut_off_after_the_change_it_keeps_its_limits(model, moment):
    loop = fresh("spring", model, seed=moment)
    assert loop.run(moment)[-1].certificate > 0
    loop.run(150, hold="no solver")
    assert loop.machine.violations == 0
    assert abs(loop.machine.state[1]) < 0.05


def test_the_guard_gives_the_controllers_commands_without_its_model(model):
    loop, system = fresh("spring", model), cabled().system
    last, in_force = loop.run(20)[-1], loop.controller.tube.system
    assert not np.allclose(in_force.backup.gain, system.backup.gain)
    header = SimpleNamespace(stamp=SimpleNamespace(sec=0, nanosec=0))
    shared = {"header": header, "backup_gain": in_force.backup.gain.ravel(), "rest": last.rest}
    status = SimpleNamespace(
        **shared,
        mode="planned",
        plan_index=0,
        input=last.input,
        known=last.estimate.flat(),
        certificate=1,
    )
    plan = SimpleNamespace(**vars(last.plan) | shared, observed=last.estimate.observed)
    guard = Controller(system, None)
    trail = Trail(guard.tube, status, plan)
    guard.reset(trail.resume(0, lambda tick: (None, 0.0))[1])
    guard.policy = trail.policy
    for _ in range(60):
        reading = loop.machine.read()
        own = loop.controller.step(reading, hold="no solver").input
        np.testing.assert_allclose(guard.step(reading, hold="guarding").input, own, atol=1e-9)
        loop.machine.step(own)


def test_beyond_the_data_the_declared_certificate_serves(model):
    """There the force turns round, as its bound allows."""
    loop = fresh("spring", model)
    loop.controller.goal = [-1.45, 0]
    decisions = []
    for _ in range(120):
        loop.machine.parameters["spring"] = np.interp(
            loop.machine.state[0], [-1.4, -1.15], [-0.25, 0.2]
        )
        decisions.append(loop.step())
    decisions += loop.run(100, hold="no solver")
    assert decisions[-1].certificate == 0
    assert (loop.machine.violations, loop.breaches) == (0, 0)
    assert min(each.start.state[0] for each in decisions) < -1.2


def test_after_an_alarm_the_declared_certificate_returns_and_it_learns_anew(model):
    loop = fresh("spring", model)
    loop.controller.goal = [0.8, 0]
    assert loop.run(50)[-1].certificate > 0
    loop.machine.parameters["spring"] = -0.2
    assert loop.run(80)[-1].certificate == 0
    assert loop.controller.monitor.distrusted
    loop.learner.request(retrain=True)
    assert not set(numbers(cabled().system, loop.controller.model)) & {
        numbers(cabled().system, model)[0]
    }
    assert loop.run(40)[-1].mode == "planned"
    assert loop.machine.violations == 0


@pytest.mark.parametrize(
    ("offset", "noise", "holds"), [(0, 0, True), (0.1, 0.07, False), (0, 0.07, False)]
)
def test_a_force_that_appears_later_ends_a_learned_certificate(model, offset, noise, holds):
    system, force = cabled().system, model.force
    points = learned_on("spring").learner.history.stacked().point
    later = replace(force, mean=force.mean + offset / 3, noise=force.noise + noise)
    plants = plants_of(system, replace(model, force=later))
    assert still_holds(certificates_of(system, model)[0], plants, points, False) == holds


def test_what_varies_never_narrows():
    varying = {"value": 0.05, "range": [0.04, 0.06], "varies": True}
    plant = load_plant(PATH, UNDECLARED | {"dynamics.parameters.inertia": varying})
    loop = closed_loop(plant, parameters={"spring": 0.0}).learn(1)
    box = certificates_of(plant.system, loop.controller.model)[0].loop.plants.box
    assert (box.lower[0], box.upper[0]) == pytest.approx((0.04, 0.06))


def test_a_model_file_keeps_its_force_and_its_certificates(model, tmp_path, caplog):
    system = cabled().system
    save_model(model, tmp_path / "model.npz")
    loaded = load_model(system, tmp_path / "model.npz")
    assert numbers(system, loaded) == numbers(system, model)
    assert cost(fresh("spring", loaded)) == cost(fresh("spring", model))
    narrower = load_plant(PATH, {"constraints.bounds.link": [-1.4, 1.4]}).system
    other = load_model(narrower, tmp_path / "model.npz")
    assert numbers(narrower, other) == [0] and other.force is not None
    assert "found for other settings" in caplog.text


def test_after_an_edit_a_model_plans_only_if_the_file_allows_for_its_force(tmp_path):
    save_model(learned_on("spring", declared=False).controller.model, tmp_path / "model.npz")
    edited = load_plant(PATH, UNDECLARED | {"constraints.bounds.link": [-1.49, 1.49]})
    for plant, mode in ((edited, "backup"), (cabled(), "planned")):
        loop = closed_loop(plant, load_model(plant.system, tmp_path / "model.npz"))
        assert (decision := loop.step()).mode == mode
        assert ("found for other settings" in decision.reason) == (mode == "backup")


@pytest.mark.parametrize(
    ("field", "damage", "expected"),
    [
        ("certificates", lambda data: data[::-1], "certificate is damaged"),
        ("certificate_sizes", lambda sizes: sizes + 1, "do not fit"),
        ("force_mean", lambda values: values * np.nan, "not finite"),
        ("force_grid", lambda values: -values, "do not rise"),
        ("force_bound", lambda values: values[:0], "has 0 entries"),
    ],
)
def test_a_damaged_force_or_certificate_is_refused(model, field, damage, expected):
    fields = encode_model(model)
    with pytest.raises(InputError, match=expected):
        decode_model(cabled().system, fields | {field: damage(fields[field])})


def test_the_audit_passes_a_certificate_and_finds_a_forged_one(model):
    system = cabled().system
    certificate = certificates_of(system, model)[0]
    model = replace(model, version=certificate.number)
    assert "fails" not in objection_to(system, replace(model, version=99), certificate)
    rows = certificate.safe_set.rows
    larger = replace(certificate.safe_set, rows=replace(rows, limits=rows.limits + 0.3))
    assert "fails in" in objection_to(
        system, replace(model, version=99), replace(certificate, safe_set=larger)
    )
    vaguer = replace(model, scale=3 * model.scale)
    assert "not for all plants" in objection_to(system, vaguer, certificate)


def test_a_learned_set_is_tried_with_the_noise_that_no_force_stands_for():
    system = cabled(declared=False).system
    calm = learned_on(None, declared=False, follows=False).controller.model
    shaken = replace(calm, disturbance=np.array([0.0, 0.1]), version=9)
    plants, certificate = plants_of(system, shaken), system.declared
    assert calm.force is None and plants.shaking.tolist() == [0.1]
    tried = replace(certificate, loop=replace(certificate.loop, plants=plants), number=9)
    assert "fails in" in objection_to(system, shaken, tried)
    untried = replace(tried, loop=replace(tried.loop, plants=replace(plants, shaking=np.zeros(1))))
    assert "not for all plants" in objection_to(system, shaken, untried)
    assert unpack_certificate(system, pack_certificate(tried)).loop.plants.shaking == [0.1]

    # At rest, the speeds spread as the linearised loop says.
    loop, rests = tried.loop, np.tile(system.backup.home, (2000, 1))
    runs = draw_runs(loop, system.backup.state_at(rests), rests, np.random.default_rng(0))
    kick = 0.1 * np.array([[system.prior.period / 2], [1.0]])
    expected = np.sqrt(solve_discrete_lyapunov(loop.closed_loop, kick @ kick.T).diagonal())
    assert simulate(loop, runs).finals.std(axis=0) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("noise", "holds"), [(1e-4, True), (0.3, False)])
def test_a_learned_set_is_kept_under_more_noise_only_if_it_bears_it(model, noise, holds):
    system = cabled().system
    certificate = certificates_of(system, model)[0]
    noisier = replace(model, disturbance=model.disturbance + np.array([0.0, noise]), version=99)
    plants = plants_of(system, noisier)
    assert model.force is not None and plants.shaking >= noise
    points = certificate.safe_set.points(np.random.default_rng(0), 100)
    assert still_holds(certificate, plants, points, False) == holds
    assert ("fails in" not in objection_to(system, noisier, certificate)) == holds


def test_a_model_that_would_control_worse_is_not_deployed():
    loop, system = learned_on("spring", follows=False), cabled(follows=False).system
    good, data = loop.controller.model, loop.learner.history.stacked()
    vague = replace(good, disturbance=np.array([0.02, 0.3]), version=9)
    refused = deployed(system, Verdict(vague, ()), good, data)
    assert refused.model is None and "the model in use stays" in refused.reason
    assert deployed(system, Verdict(vague, ()), good, data, alarmed=True).model is vague
    assert deployed(system, Verdict(good, ()), system.initial_model(), data).model is good


@pytest.mark.parametrize("declared", [True, thorough(False)])
def test_with_no_safe_set_for_what_was_learned_it_holds_still_and_says_so(declared):
    plant, learned = cabled(declared), learned_on("spring", follows=False)
    model, data = learned.controller.model, learned.learner.history.stacked()
    wild = replace(model.force, noise=np.array([1.0]), bound=np.array([3.0]))
    verdict = deployed(plant.system, Verdict(replace(model, force=wild), ()), None, data)
    assert verdict.reason.startswith("warning: no safe set allows for what was learned")
    loop = fresh("spring", decode_model(plant.system, encode_model(verdict.model)), declared)
    last = loop.run(5)[-1]
    assert set(loop.modes) == {"backup"} and last.reason.startswith("no safe set allows")
    loop.controller.set_model(with_certificates(plant.system, model, [plant.system.declared]))
    assert loop.step().mode == "planned"
