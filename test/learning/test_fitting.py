"""The filter, the smoother and the posterior, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from excitation import lift, record

from safempc_ros.learning.filtering import Filter, Levels, smooth
from safempc_ros.learning.fitting import Evidence, condition
from safempc_ros.learning.forces.fit import basis_for
from safempc_ros.learning.forces.terms import Term, matern_factor, stacked
from safempc_ros.learning.hyperparameters import gpy_model
from safempc_ros.learning.runs import Runs
from safempc_ros.learning.unknowns import Basis, Belief


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    return lift(tmp_path_factory.mktemp("lift"), timing={"jitter": 1e-9})


def test_with_exact_velocities_the_posterior_is_gpys(plant):
    """Each transition stands alone and is an inducing point, so nothing is approximated."""
    system, data, noise = plant.system, record(plant, 300, push=0.4)[5::10], 0.01
    kernel = replace(system.learning.kernel, variance=np.array([0.02**2]))
    kernel = replace(kernel, length_scales=kernel.length_scales / 10)
    prior, runs = (
        Belief.declared(system, Basis(kernel, system.features(data.point))),
        Runs.cut(system, data),
    )
    # With no weight on the positions, this is a regression of the next velocity.
    levels, evidence = (
        Levels(np.array([noise**2]), np.array([1e8, 1e-16]), np.zeros(2)),
        Evidence.none(prior.mean),
    )
    evidence.add(Filter(prior, levels, tolerance=1e6).stacked(runs), runs.bands, prior.mean)
    belief = condition(prior, evidence._replace(transitions=0 * evidence.transitions), 1.0)

    def regressors(points, direction):
        step = system.family.dynamics.linearise(points, system.family.middle)
        sensitivity = step.sensitivity[:, 1] * np.column_stack(
            [np.ones((len(points), 3)), -direction]
        )
        return step.following[:, 1], sensitivity

    nominal, sensitivity = regressors(data.point, runs.direction)
    scales, targets = prior.deviation[:4] / noise, (data.following[:, 1] - nominal) / noise
    scaled = replace(
        kernel,
        variance=kernel.variance / noise**2,
        linear_variance=kernel.linear_variance / noise**2,
    )
    gpy = gpy_model(scaled, 0, 1.0, system.features(data.point), targets, sensitivity * scales)

    points = record(plant, 100, push=0.4, seed=1).point[::7]
    features, sensitivity = system.features(points), regressors(points, np.sign(points[:, 1]))[1]
    asked = np.hstack([features, sensitivity * scales])
    process = gpy.predict_noiseless(asked, kern=gpy.kern.parts[0] + gpy.kern.parts[1])
    equations = gpy.predict_noiseless(asked, kern=gpy.kern.parts[2])
    change, covariance = (belief.mean - prior.mean)[:4], belief.covariance[:4, :4]
    pairs = [
        (belief.posterior().predict(features), process),
        ((sensitivity @ change, (sensitivity @ covariance * sensitivity).sum(axis=1)), equations),
    ]
    for (mean, variance), (their_mean, their_variance) in pairs:
        np.testing.assert_allclose(mean.ravel() / noise, their_mean.ravel(), atol=1e-5)
        np.testing.assert_allclose(variance.ravel() / noise**2, their_variance.ravel(), atol=1e-5)


def test_the_filter_and_the_smoother_agree_with_one_dense_gaussian(plant):
    system, data, count = plant.system, record(plant, 12, push=0.4), 12
    kernel = system.learning.kernel
    belief = Belief.declared(system, Basis(kernel, system.features(data.point[:2])))
    belief.mean[:2] = plant.truth
    levels = Levels.declared(system)._replace(process=np.array([0.003**2]))
    steps = Filter(belief, levels).stacked(Runs.cut(system, data))
    process, reading = smooth(system, steps, steps.error)

    step, effect = (
        system.family.dynamics.linearise(data.point[0], belief.mean[:4]),
        system.family.dynamics.joint_effect(),
    )
    powers = [np.linalg.matrix_power(step.jacobian[:, :2], k) for k in range(count + 1)]
    pushes = np.block(
        [[powers[max(k - j, 0)] @ effect * (j <= k) for j in range(count)] for k in range(count)]
    )
    start, state, missed = np.vstack(powers[1:]), data.point[0, :2], []
    for point, following in zip(data.point, data.following, strict=True):
        state = system.family.dynamics.step(np.r_[state, point[2:]], belief.mean[:4])
        missed.extend(following - state)
    covariance = levels.process * pushes @ pushes.T + start * levels.reading @ start.T
    precision = np.linalg.inv(covariance + np.diag(np.tile(levels.reading, count)))
    white = (steps.whitener @ steps.error[..., None]).ravel()
    for ours, dense in [
        (white @ white, missed @ precision @ missed),
        (process.slope, pushes.T @ precision @ missed),
        (process.variance, (pushes.T @ precision @ pushes).diagonal()),
        (reading.slope, precision @ missed),
        (reading.variance, precision.diagonal()),
    ]:
        np.testing.assert_allclose(np.ravel(ours), dense, rtol=1e-4)


@pytest.mark.parametrize("lead", [0, 0.4])
def test_the_slopes_are_those_of_finite_differences(plant, lead):
    system, data = plant.system, record(plant, 12, push=0.4)
    belief = Belief.declared(system, Basis(system.learning.kernel, system.features(data.point[:2])))
    curves = basis_for(system, Runs.cut(system, data))
    terms = [Term(0, kind, 0.01 * matern_factor(16.0)[:, -2:]) for kind in range(3)]
    belief = belief.with_curves(curves.extended(stacked(terms, 1)))
    belief.mean[:2], belief.mean[belief.lead] = plant.truth, lead
    # The gains stay the same where the noise is this large.
    levels = Levels.declared(system)._replace(state=np.array([0.01, 1.0]))
    runs = Runs.cut(system, data)
    slopes = Filter(belief, levels).stacked(runs).slope
    # The curves stand in for an unknown force's own entry.
    for k in np.delete(np.arange(len(belief.mean)), system.family.unknown):
        step = 1e-5 * np.eye(len(belief.mean))[k]
        lower, upper = (
            Filter(replace(belief, mean=belief.mean + each), levels).stacked(runs).error
            for each in (-step, step)
        )
        np.testing.assert_allclose(
            (lower - upper) / 2e-5, slopes[..., k], atol=1e-3 * np.abs(slopes[..., k]).max()
        )
