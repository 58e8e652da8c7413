"""One period of the model against SciPy and finite differences, and its C against its NumPy."""

import numpy as np
import pytest
from helpers import ROOT, compiled
from loops import FILES, plant
from machine import equations
from scipy.integrate import solve_ivp

from safempc_ros.plants.equations import read_equations
from safempc_ros.plants.flaws import family_of
from safempc_ros.plants.loader import overridden
from safempc_ros.plants.yaml_reader import read_yaml

PERIOD = 0.02
PERIODS_OF_DELAY = [0, 0.3, 1, 2.5, 4.2, 5]
JOINT = {
    "name": "link",
    "input": "torque",
    "bias": 0.02,
    "lag": [0.01, 0.02],
    "dry_friction": [0, 0.1],
    "velocity_filter": 0.03,
}


def family(path, changes, substep):
    document = overridden(read_yaml(path), changes)
    return family_of(document, read_equations(document, path.parent), substep)


def flawed_link(periods):
    changes = {"joints": [JOINT], "timing.delay": periods * PERIOD}
    return family(FILES / "late_link.yaml", changes, 0.002)


def late_arm(periods):
    return family(ROOT / "config/arm.yaml", {"timing.delay": periods * 0.05}, 0.005)


def differences(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.transpose([(function(at + h) - function(at - h)) / 2e-6 for h in steps])


@pytest.mark.parametrize("periods", PERIODS_OF_DELAY)
def test_steps_are_the_equations_with_delay_lag_filter_bias_and_friction(periods):
    declared, inputs = flawed_link(periods), np.random.default_rng(0).uniform(-3, 3, 9)
    parameters = tip, damping, bias, lag, force, friction = 0.47, 0.08, 0.015, 0.012, 0.1, -0.06
    added = "link bias", "torque lag", "link unknown force", "torque dry friction"
    assert declared.names[2:] == added

    def rate(_, state, command):
        angle, speed, effort, shown = state
        weight = (0.5 + 0.3 * 9.81 * tip) * np.sin(angle - bias)
        change = (effort + force + friction - weight - damping * speed) / (0.02 + 0.09 * tip)
        return [speed, change, (command - effort) / lag, (speed - shown) / 0.03]

    expected = np.array([0.3, -1.0, 0.5, -0.8])
    state = np.append(expected, [0.7] * declared.dynamics.queued)
    ends = np.minimum(periods + np.arange(len(inputs) + 1), len(inputs)) * PERIOD
    for command, seconds in zip([0.7, *inputs], np.diff(ends, prepend=0), strict=True):
        found = solve_ivp(rate, (0, seconds), expected, args=[command], rtol=1e-10, atol=1e-12)
        expected = found.y[:, -1]
    for command in inputs:
        state = declared.dynamics.step(np.append(state, command), np.array(parameters))
    np.testing.assert_allclose(state[:4], expected, atol=2e-5)
    np.testing.assert_array_equal(state[4:], inputs[len(inputs) - int(np.ceil(periods)) :])


CASES = [*((flawed_link, each) for each in PERIODS_OF_DELAY), (late_arm, 0), (late_arm, 1.4)]


@pytest.mark.parametrize(("make", "periods"), CASES)
def test_the_derivatives_are_those_of_finite_differences(make, periods):
    declared = make(periods)
    dynamics, parameters = declared.dynamics, declared.middle
    point = np.linspace(0.05, 0.6, dynamics.size)
    linear = dynamics.linearise(point, parameters)
    np.testing.assert_allclose(linear.following, dynamics.step(point, parameters), 1e-12)
    for found, expected in [
        (linear.jacobian, differences(lambda at: dynamics.step(at, parameters), point)),
        (linear.sensitivity, differences(lambda at: dynamics.step(point, at), parameters)),
    ]:
        # They take the rate's slope once in a substep, so they are exact to second order in it.
        assert (np.abs(found - expected) <= 5e-3 * np.abs(expected).max(axis=0) + 1e-8).all()


@compiled
@pytest.mark.parametrize(("make", "periods"), CASES)
def test_the_compiled_steps_agree_with_numpy(make, periods):
    declared, rng = make(periods), np.random.default_rng(0)
    dynamics = declared.dynamics
    points, parameters = rng.uniform(-1, 1, (7, dynamics.size)), declared.sample(rng, 7)
    following, slope = dynamics.integrate(points, parameters, True)
    fast = dynamics.linearise(points, parameters)
    assert dynamics.library
    np.testing.assert_allclose(fast.following, following, 1e-11, 1e-12)
    np.testing.assert_allclose(np.concatenate(fast[1:], axis=2), slope, 1e-10, 1e-12)


@pytest.mark.parametrize("name", ["cartpole", "pendulum", "arm"])
def test_the_shipped_equations_are_lagranges(name):
    shipped, rng = plant(name), np.random.default_rng(0)
    rate, prior = equations(shipped), shipped.system.prior
    for _ in range(10):
        x, u = rng.uniform(-2, 2, prior.outputs), rng.uniform(-2, 2, prior.inputs)
        parameters = rng.uniform(0.3, 1, len(shipped.truth))
        expected = rate(x, u, parameters).full().ravel()
        np.testing.assert_allclose(shipped.equations.rate([*x, *u, *parameters]), expected, 1e-9)


@pytest.mark.parametrize("name", ["pendulum", "arm"])
def test_the_prior_is_its_integrated_rate(name):
    prior = plant(name).system.prior
    point, n = np.linspace(0.05, 0.3, prior.size), prior.outputs
    expected = solve_ivp(
        lambda _, x: prior.rate([*x, *point[n:]]), (0, 0.05), point[:n], rtol=1e-10, atol=1e-12
    ).y[:, -1]
    np.testing.assert_allclose(prior(point)[0], expected, atol=2e-5)
