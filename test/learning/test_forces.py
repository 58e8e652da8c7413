"""Learning what the equations lack, judged by the true force."""

import itertools
import re

import numpy as np
import pytest
from cables import FORCES, PATH, SIZE, cabled, cost, fresh, learned_on, truth_with
from excitation import lift, record, singly
from helpers import slow, thorough
from loops import KEEPS_ITS_SET, closed_loop

from safempc_ros import InputError, SafeMpc, Simulator, load_model, load_plant, predict
from safempc_ros.core.model.curves import KINDS, KNOTS
from safempc_ros.core.model.gp import Kernel
from safempc_ros.learning import physical
from safempc_ros.learning.estimates import estimates
from safempc_ros.learning.forces.terms import Likelihood, Term, matern_factor
from safempc_ros.learning.hyperparameters import gpy_model
from safempc_ros.learning.learner import Learner

NAMED = {"spring": "position", "cogging": "position", "drag": "speed", "dead_band": "input"}


def test_the_gain_of_a_term_is_that_of_gpys_marginal_likelihood():
    rng, length, size = np.random.default_rng(0), 4.0, 3.0
    knots = rng.integers(KNOTS, size=60)
    targets, rows = 3 * np.sin(knots / 3) + rng.standard_normal(60), np.eye(KINDS * KNOTS)[knots]
    term = Term(0, 0, matern_factor(length))
    (gain,) = Likelihood(rows.T @ rows, targets @ rows).gains(term, np.array([size]))
    kernel = Kernel(np.array([size**2]), np.array([[length]]), np.array([[1e-20]]))
    theirs = gpy_model(kernel, 0, 1.0, knots[:, None].astype(float), targets).log_likelihood()
    of_noise_alone = -(targets @ targets + len(targets) * np.log(2 * np.pi)) / 2
    assert gain == pytest.approx(theirs - of_noise_alone, abs=0.01)


@pytest.mark.parametrize("effect", FORCES)
def test_a_declared_force_is_learned_where_there_is_data_and_bounded_elsewhere(effect):
    loop, plant = learned_on(effect, follows=False), cabled(follows=False)
    model, verdict = loop.controller.model, loop.learner.verdicts[-1]
    assert (loop.machine.violations, loop.breaches, verdict.warnings) == (0, 0, ())
    assert re.search(f"unknown force of up to 0.[12].* follows its {NAMED[effect]}", verdict.reason)
    inside, widths = [], []
    for each in loop.learner.transitions[::3]:
        (q, v, u), found = each.point, predict(plant, model, each.point[:2], each.point[2:])
        true = FORCES[effect](q + v * plant.system.prior.period / 2, v, u)
        inside.append(found.force.lower[0] <= true <= found.force.upper[0])
        widths.append(found.force.upper[0] - found.force.lower[0])
    assert np.mean(inside) > 0.9
    assert np.median(widths) < SIZE / 2
    far = predict(plant, model, [-1.5, 0], [0]).force
    assert (far.lower, far.upper) == pytest.approx((-0.25, 0.25))


@pytest.mark.parametrize("effect", ["spring", thorough("cogging"), slow("drag"), slow("dead_band")])
def test_a_force_that_nobody_declared_is_learned_with_the_line_to_add(effect):
    loop = learned_on(effect, declared=False)
    verdict = loop.learner.verdicts[-1]
    first, *others = verdict.reason.splitlines()
    assert first.startswith("warning: the equations lack a force")
    assert SIZE * 0.9 < float(re.search(r"add `unknown_force: ([\d.]+)`", first)[1]) < 2 * SIZE
    assert len(others) <= 4 and max(map(len, [first, *others])) < 160
    later = fresh(effect, loop.controller.model, declared=False)
    assert cost(later) < 1.1 * cost(fresh(None, declared=False))
    assert (later.machine.violations, later.breaches) == (0, 0)
    assert later.planned > 0.95


def test_a_plant_that_lacks_nothing_is_told_nothing():
    loop = learned_on(None, declared=False, follows=False)
    assert loop.controller.model.force is None
    assert "force" not in loop.learner.verdicts[-1].reason


def pushed_by(force, plant, goals, steps=80):
    """A loop that has gone to some goals under a force of (position, speed, step)."""
    loop = closed_loop(plant, parameters=truth_with(None))
    machine, step, ticks = loop.machine, loop.machine.step, itertools.count()
    machine.step = lambda applied: step(applied + force(*machine.state, next(ticks)))
    for goal in goals:
        loop.controller.goal = [goal, 0]
        loop.run(steps)
    return loop


@pytest.mark.parametrize(
    "force",
    [
        lambda q, v, k: 0.24 * np.tanh(q * v),
        lambda q, v, k: 0.24 * np.sign(np.sin(k / 10)),
    ],
    ids=["of two things", "of time"],
)
def test_a_force_within_its_bound_that_no_curve_has_is_not_called_too_large(force):
    plant = cabled(follows=False)
    data = pushed_by(force, plant, [1.4, -1.4] * 2).learner.history.stacked()
    verdict = physical.train(plant.system, data, plant.system.initial_model())[0]
    assert verdict.warnings == ()
    inertia = next(
        each for each in estimates(plant.system, verdict.model) if each.name == "inertia"
    )
    assert abs(inertia.value - 0.055) <= inertia.margin


def test_a_force_beyond_its_declared_bound_is_named():
    loop = pushed_by(lambda q, v, k: -0.35 * np.tanh(q), cabled(follows=False), [1.4, -1.4])
    assert re.search(r"add `unknown_force: 0.(3[89]|4)", loop.learner.retrain().warnings[0])


@pytest.mark.parametrize("stiffness", [0.6, 0.8])
def test_a_strong_spring_is_not_blamed_on_the_drive(stiffness):
    plant = cabled(declared=False, follows=False)
    loop = pushed_by(lambda q, v, k: -stiffness * q, plant, [0.5])
    for goal in (1.3, -1.3, 1.3):
        loop.learner.request(retrain=True)
        assert "follows its position" in loop.learner.verdicts[-1].warnings[0]
        loop.controller.goal = [goal, 0]
        loop.run(80)
    assert predict(plant, loop.controller.model, [-0.8, 0], [0]).force.mean == pytest.approx(
        0.8 * stiffness, abs=0.03
    )


def test_at_a_speed_limit_that_the_data_never_neared_the_whole_bound_is_allowed_for():
    plant = cabled(follows=False)
    loop = pushed_by(lambda *_: -0.24, plant, [-0.5, 0, 0.5, 1, 0.5, 0, -0.5, -1], 25)
    loop.learner.request(retrain=True)
    slow, fast = (predict(plant, loop.controller.model, [0, v], [0]).force for v in (1, 5))
    assert slow.upper < -0.2 and fast.upper == pytest.approx(0.25)


def gusty(plant, steps, size):
    """A recording with a new random force in each step."""
    simulator, rng = Simulator(plant), np.random.default_rng(0)
    send = simulator.command
    simulator.command = lambda applied, late: send(applied + rng.uniform(-size, size), late)
    return record(plant, steps, simulator=simulator)


def test_what_does_not_repeat_is_bounded_as_noise(tmp_path):
    plant = lift(tmp_path, {"unknown_force": 2.0})
    verdict = Learner(plant.system, past=singly(gusty(plant, 400, 1.0))).retrain()
    assert "does not repeat" in verdict.reason and not verdict.warnings
    force = predict(plant, verdict.model, [0, 0], [21]).force
    assert force.lower < -1 and force.upper > 1


@pytest.mark.parametrize(("mass", "force"), [(1.8, -0.5), (2.0, 0.0), (2.19, 0.45), (2.1, -0.4)])
def test_at_rest_a_mass_is_known_as_well_as_the_forces_bound_allows(tmp_path, mass, force):
    """Half a newton is the weight of 0.05 kg."""
    plant = lift(tmp_path, {"unknown_force": 0.5})
    simulator = Simulator(plant)
    send = simulator.command
    simulator.command = lambda applied, late: send(applied + force, late)
    data = record(plant, 400, 0, truth={"mass": mass}, simulator=simulator)
    model = physical.train(plant.system, data, plant.system.initial_model())[0].model
    found = next(each for each in estimates(plant.system, model) if each.name == "mass")
    assert abs(found.value - mass) <= found.margin + 0.01 < 0.08


def test_a_dead_band_within_its_bound_is_not_taken_for_a_mass_outside_its_range():
    changes = {"dynamics.parameters.inertia": {"value": 0.05, "range": [0.045, 0.055]}}
    plant = load_plant(PATH, changes | KEEPS_ITS_SET | {"noise": [0.0005, 0.05]})
    loop = closed_loop(plant, parameters=truth_with("dead_band")).learn(1)
    assert not loop.learner.verdicts[-1].warnings


def test_an_interval_holds_the_next_state_before_and_after_learning():
    plant, loop, widths = cabled(follows=False), learned_on("cogging", follows=False), []
    machine = fresh("cogging", follows=False).machine
    for model in (None, loop.controller.model):
        for each in loop.learner.transitions[::10]:
            state, held = each.point[:2], each.point[2:]
            machine.reset(state, held)
            machine.step(held)
            mean, lower, upper = predict(plant, model, state, held).state
            assert ((lower <= machine.state) & (machine.state <= upper)).all()
            assert ((lower <= mean) & (mean <= upper)).all()
        widths.append(upper[1] - lower[1])
    assert widths[1] < widths[0] / 3
    own = SafeMpc(plant, loop.controller.model).predict(state, held)
    np.testing.assert_array_equal(own.state.mean, mean)


@pytest.mark.parametrize(
    ("state", "held", "expected"), [([0], [0], "2 entries"), ([0, np.nan], [0], "finite")]
)
def test_a_bad_point_is_refused(state, held, expected):
    with pytest.raises(InputError, match=expected):
        predict(cabled(), None, state, held)


def test_a_plant_is_not_taken_for_its_system_nor_a_path_for_a_model():
    with pytest.raises(InputError, match="takes a plant from"):
        predict(cabled(), "model.npz", [0, 0], [0])
    with pytest.raises(InputError, match="a plant's `system`"):
        load_model(cabled(), "model.npz")


def test_a_model_of_another_plant_predicts_nothing(cartpole):
    with pytest.raises(InputError, match="another plant"):
        predict(cabled(), cartpole.system.initial_model(), [0, 0], [0])
