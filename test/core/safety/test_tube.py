"""The tubes against sampled trajectories of functions whose RKHS norm is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import start_at
from loops import plant, trained, with_planner
from machine import Machine, corners

from safempc_ros import load_plant
from safempc_ros.core.model.gp import Posterior
from safempc_ros.core.safety.bounds import TUBES, confidence_scale
from safempc_ros.core.safety.certifier import Proposal, propagate
from safempc_ros.core.safety.estimator import advance, first_estimate
from safempc_ros.core.safety.sets import ellipsoid_norm
from safempc_ros.core.safety.tube import Tube


@cache
def system_of(name):
    if name == "paper":
        return load_plant("pendulum", {"learning.physics": False, "timing.delay": 0.02}).system
    return plant(name).system


def plan_of(tube, start, inputs):
    backup = tube.system.backup
    return propagate(tube, start, Proposal(np.array(inputs), backup.home[backup.free]))


def worst_norm(system, norm, seed):
    """With exact samples, |g - mu| <= |g| sigma holds for certain, so no trajectory may leave."""
    rng, model = np.random.default_rng(seed), system.initial_model()
    prior, kernel, reach = system.prior, system.learning.kernel, system.learning.reach
    n, outputs, count = prior.outputs, len(kernel.variance), 200
    if model.physics:
        # Known parameters, so that their share of the tube hides nothing.
        known = replace(model.physics, covariance=0 * model.physics.covariance)
        model = replace(model, physics=known)
    start, inputs = start_at(system, 0.03 * rng.standard_normal(n)), []
    for _ in range(3):
        centre = plan_of(Tube(system, model), start, inputs).centres[-1] if inputs else start.state
        inputs.append(system.backup(centre) + 0.02 * rng.standard_normal(prior.inputs))
    first = system.features(np.concatenate([start.state, inputs[0]]))
    points = first + reach * rng.uniform(-0.3, 0.3, (15, len(reach)))
    # The centres include the plan's first point, which makes the function hard to predict there.
    centres, noise, weights = np.vstack([first, points]), model.posterior.noise / 10, []
    for j in range(outputs):
        gram = kernel(j, points, points) + noise[j] ** 2 * np.eye(len(points))
        weight = np.concatenate([[1], -np.linalg.solve(gram, kernel(j, points, first[None])[:, 0])])
        size = np.sqrt(weight @ kernel(j, centres, centres) @ weight)
        weights.append(weight * norm * rng.choice([-1, 1]) / size)

    def error(features):
        return np.column_stack([kernel(j, features, centres) @ weights[j] for j in range(outputs)])

    tube = Tube(system, replace(model, posterior=Posterior(kernel, noise, points, error(points))))
    plan, (values, axes) = plan_of(tube, start, inputs), np.linalg.eigh(system.noise_shape)

    def noise_on_the_edge():
        directions = rng.standard_normal((count, prior.states)) * (values > 1e-18)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return directions * np.sqrt(np.abs(values)) @ axes.T

    states, worst = start.state + noise_on_the_edge(), 0.0
    for t, feedforward in enumerate(plan.inputs):
        feedback = (t > 0) * (states + noise_on_the_edge() - plan.centres[t]) @ system.tube_gain.T
        allowed = np.sqrt(plan.input_shapes[t].diagonal()) + 1e-9
        assert (np.abs(feedback) <= allowed).all() or norm > 3
        point = np.hstack([states, feedforward + feedback])
        states = tube.dynamics.step(point, tube.bound.parameters)
        states[:, :n] += error(system.features(point)) @ model.effect(prior.period).T
        offsets, shape = (states - plan.centres[t + 1])[:, :n], plan.shapes[t + 1][:n, :n]
        worst = max(worst, *(ellipsoid_norm(offset, shape) for offset in offsets))
    return worst


@pytest.mark.parametrize("tube", TUBES)
@pytest.mark.parametrize("name", ["cartpole", "paper", "arm", "late_link"])
def test_true_trajectories_stay_in_the_tube(name, tube):
    for seed in range(4):
        assert worst_norm(with_planner(system_of(name), tube=tube), 3.0, seed) <= 1


def test_a_function_far_beyond_the_norm_bound_leaves_it():
    assert worst_norm(system_of("paper"), 30.0, 0) > 1


def test_the_remainder_bounds_the_curvature_of_unit_norm_functions(learned):
    system, rng = learned.system, np.random.default_rng(0)
    kernel, scales = system.learning.kernel, system.learning.kernel.length_scales[1]
    quadratic = Tube(system, system.initial_model()).bound.quadratic[1] / system.planner.beta
    shares = []
    for step in scales * rng.standard_normal((200, 4)) * 10 ** rng.uniform(-1.7, 0, (200, 1)):
        points, weights = np.outer([1, 0, 1e-3, -1e-3], step), np.array([1, -1, -500, 500])
        remainder_norm = np.sqrt(weights @ kernel.matern(1, points, points) @ weights)
        shares.append(remainder_norm / (quadratic * np.sum((step / scales) ** 2)))
    assert 0.9 < max(shares) <= 1


def test_an_old_measurement_and_a_late_command_are_in_the_tube(cartpole, learned):
    system, tube, rng = cartpole.system, learned.controller.tube, np.random.default_rng(0)
    for seed in range(50):
        machine = Machine(cartpole, seed=seed, age=rng.uniform(0, 0.02))
        machine.jitter, machine.late = system.timing.jitter, 1
        previous = rng.uniform(-3, 3, 1)
        machine.reset(rng.uniform(-1, 1, 4) * [1, 1, 0.1, 0.3], previous)
        known = first_estimate(system, machine.read(), 0.0, previous)
        machine.step(previous)
        start = advance(tube, known, previous, machine.read(), machine.age)[0].start
        assert ellipsoid_norm(machine.state - start.state, start.noise) <= 1
        plan = plan_of(tube, start, [-previous])
        machine.step(-previous)
        assert ellipsoid_norm(machine.state - plan.centres[1], plan.shapes[1]) <= 1


@pytest.mark.parametrize("name", ["cartpole", "bare_arm", "hoist", "rough_link", "late_link"])
def test_every_corner_of_the_ranges_stays_in_a_whole_tube_before_any_data(name):
    shipped, rng, norms = plant(name), np.random.default_rng(0), []
    system, n = shipped.system, shipped.system.prior.outputs
    tube, backup = Tube(system, system.initial_model()), system.backup
    for seed, parameters in enumerate(4 * corners(shipped)):
        machine = Machine(shipped, parameters, seed, share=rng.integers(2), late=1)
        machine.jitter, state = system.timing.jitter, 0.3 * rng.uniform(*system.terminal.extent)[:n]
        state[1::2] *= system.noise.direct[1::2]  # Unless it is read, a speed begins at 0.
        machine.reset(state, held := system.holding(state))
        known, inputs = first_estimate(system, machine.read(), 0.0, held), []
        for _ in range(4):
            centre = plan_of(tube, known.start, inputs).centres[-1] if inputs else known.state
            inputs.append(backup(centre) + 0.2 * backup.input_range * rng.uniform(-1, 1, len(held)))
        plan = plan_of(tube, known.start, inputs)
        for t, feedforward in enumerate(plan.inputs):
            applied = feedforward + system.tube_gain @ (known.observed - plan.centres[t])
            machine.step(applied)
            known = advance(tube, known, applied, machine.read())[0]
            offset = machine.state + machine.bias - plan.centres[t + 1, :n]
            norms.append(ellipsoid_norm(offset, plan.shapes[t + 1, :n, :n]))
    assert 0.2 < max(norms) <= 1


def test_a_late_command_is_in_the_tube_where_the_force_is_not_linear_in_it():
    """The coil pulls with the current's square, so a small current says little of a large one."""
    levitator = plant("levitator")
    system, tube = levitator.system, Tube(levitator.system, trained("levitator"))
    for before, after in [(2.5, 0.0), (0.0, 2.5), (2.0, 0.5)]:
        machine = Machine(levitator, late=1)
        machine.reset([8.0, 0.0], np.array([before]))
        plan = plan_of(tube, start_at(system, machine.state, np.array([before])), [[after]])
        machine.step([after])
        assert ellipsoid_norm(machine.state - plan.centres[1], plan.shapes[1]) <= 1


def test_a_norm_bound_makes_beta_follow_the_lemma(learned):
    def beta(**planner):
        system = load_plant(
            "cartpole", {f"planner.{key}": value for key, value in planner.items()}
        ).system
        return confidence_scale(system, learned.controller.model)

    assert (beta() == 3).all()
    assert (beta(norm_bound=2, delta=1e-9) > beta(norm_bound=2)).all()
    assert (beta(norm_bound=2) > 2).all()
