"""The tubes against sampled trajectories of functions whose RKHS norm is known."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import start_at
from scipy.integrate import solve_ivp

from safempc_ros import Simulator, load_plant
from safempc_ros.core.model.gp import Posterior
from safempc_ros.core.safety.bounds import TUBES, confidence_scale
from safempc_ros.core.safety.certifier import propagate
from safempc_ros.core.safety.estimator import estimate
from safempc_ros.core.safety.sets import ellipsoid_norm
from safempc_ros.core.safety.tube import Tube


def worst_norm(name, overrides, norm, seed):
    """With exact samples, |g - mu| <= |g| sigma holds for certain, so no trajectory may leave."""
    system, rng = load_plant(name, overrides).system, np.random.default_rng(seed)
    prior, kernel, reach = system.prior, system.learning.kernel, system.learning.reach
    n, count, state = prior.outputs, 200, 0.1 * rng.standard_normal(prior.outputs) * 0.3
    start, inputs = start_at(system, state), []
    for _ in range(3):
        centre = (
            propagate(Tube(system, system.initial_model()), start, np.array(inputs)).centres[-1]
            if inputs
            else start.state
        )
        inputs.append(system.backup(centre) + 0.02 * rng.standard_normal(prior.inputs))
    first = system.features(np.concatenate([start.state, inputs[0]]))
    points = first + reach * rng.uniform(-0.3, 0.3, (15, len(reach)))
    # The centres include the plan's own first point, which makes the function hard to predict
    # there.
    centres, noise = np.vstack([first, points]), system.noise_floor / 10
    weights = []
    for j in range(n):
        gram = kernel(j, points, points) + noise[j] ** 2 * np.eye(len(points))
        weight = np.concatenate([[1], -np.linalg.solve(gram, kernel(j, points, first[None])[:, 0])])
        weights.append(
            weight
            * norm
            * rng.choice([-1, 1])
            / np.sqrt(weight @ kernel(j, centres, centres) @ weight)
        )

    def error(features):
        return np.column_stack([kernel(j, features, centres) @ weights[j] for j in range(n)])

    model = replace(
        system.initial_model(), posterior=Posterior(kernel, noise, points, error(points))
    )
    plan = propagate(Tube(system, model), start, np.array(inputs))

    def noise_on_the_edge():
        directions = np.pad(rng.standard_normal((count, n)), ((0, 0), (0, prior.states - n)))
        return (
            directions
            / np.linalg.norm(directions, axis=1, keepdims=True)
            * np.sqrt(system.noise_shape.diagonal())
        )

    states, worst = start.state + noise_on_the_edge(), 0.0
    for t, feedforward in enumerate(plan.inputs):
        applied = (
            feedforward
            + (t > 0) * (states + noise_on_the_edge() - plan.centres[t]) @ system.backup.gain.T
        )
        assert (
            np.abs(applied - feedforward) <= np.sqrt(plan.input_shapes[t].diagonal()) + 1e-9
        ).all() or norm > 3
        point = np.hstack([states, applied])
        states = np.hstack([prior.predict(point) + error(system.features(point)), applied])[
            :, : prior.states
        ]
        offsets, shape = (states - plan.centres[t + 1])[:, :n], plan.shapes[t + 1][:n, :n]
        worst = max(worst, *(ellipsoid_norm(offset, shape) for offset in offsets))
    return worst


@pytest.mark.parametrize("tube", TUBES)
@pytest.mark.parametrize(("name", "delay"), [("cartpole", 0), ("pendulum", 0.02), ("arm", 0)])
def test_true_trajectories_stay_in_the_tube(name, delay, tube):
    for seed in range(4):
        assert worst_norm(name, {"planner.tube": tube, "timing.delay": delay}, 3.0, seed) <= 1


def test_a_function_far_beyond_the_norm_bound_leaves_it():
    assert worst_norm("pendulum", {}, 30.0, 0) > 1


def test_the_remainder_bounds_the_curvature_of_unit_norm_functions(learned):
    system, rng = learned.system, np.random.default_rng(0)
    kernel, scales = system.learning.kernel, system.learning.kernel.length_scales[3]
    quadratic = Tube(system, system.initial_model()).bound.quadratic[3] / system.planner.beta
    shares = []
    for step in scales * rng.standard_normal((200, 4)) * 10 ** rng.uniform(-1.7, 0, (200, 1)):
        points, weights = np.outer([1, 0, 1e-3, -1e-3], step), np.array([1, -1, -500, 500])
        remainder_norm = np.sqrt(weights @ kernel.matern(3, points, points) @ weights)
        shares.append(remainder_norm / (quadratic * np.sum((step / scales) ** 2)))
    assert 0.9 < max(shares) <= 1


@pytest.mark.parametrize("delay", [0, 0.01, 0.05])
def test_the_prior_is_the_integrated_equations_with_their_delay(delay):
    prior = load_plant("arm" if delay < 0.05 else "pendulum", {"timing.delay": delay}).system.prior
    point, n, m = np.linspace(0.05, 0.3, prior.size), prior.outputs, prior.inputs
    state = point[:n]
    for applied, seconds in ((point[n : n + m], delay), (point[-m:], prior.period - delay)):
        state = solve_ivp(
            lambda _, x, u=applied: prior.derivative(x, u),
            (0, seconds),
            state,
            rtol=1e-10,
            atol=1e-12,
        ).y[:, -1]
    following, jacobian = prior(point)
    np.testing.assert_allclose(following[:n], state, atol=2e-5)
    differences = [
        (prior(point + step)[0] - prior(point - step)[0]) / 2e-6
        for step in 1e-6 * np.eye(prior.size)
    ]
    np.testing.assert_allclose(jacobian, np.transpose(differences), atol=1e-7)


def test_an_old_measurement_and_a_late_command_are_in_the_tube(cartpole, learned):
    system, tube, rng = cartpole.system, learned.controller.tube, np.random.default_rng(0)
    for _ in range(50):
        simulator, age = Simulator(cartpole), rng.uniform(0, 0.02)
        simulator.state = measured = rng.uniform(-1, 1, 4) * [1, 1, 0.1, 0.3]
        simulator.acting = previous = rng.uniform(-3, 3, 1)
        simulator.run_until(age)
        start = estimate(tube, measured, age, previous, previous)
        assert ellipsoid_norm(simulator.state - start.state, start.noise) <= 1
        plan = propagate(tube, start, -previous[None])
        simulator.run_until(age + system.timing.jitter)
        simulator.command(-previous)
        simulator.run_until(age + system.prior.period)
        assert ellipsoid_norm(simulator.state - plan.centres[1], plan.shapes[1]) <= 1


def test_a_norm_bound_makes_beta_follow_the_lemma(learned):
    def beta(**planner):
        system = load_plant(
            "cartpole", {f"planner.{key}": value for key, value in planner.items()}
        ).system
        return confidence_scale(system, learned.controller.model)

    assert (beta() == 3).all()
    assert (beta(norm_bound=2, delta=1e-9) > beta(norm_bound=2)).all()
    assert (beta(norm_bound=2) > 2).all()
