import numpy as np
import pytest

from safempc_ros.core.model.gp import Kernel, Posterior
from safempc_ros.core.model.information import lemma_beta, mutual_information, select_by_variance
from safempc_ros.core.native.build import FLAGS
from safempc_ros.learning.hyperparameters import gpy_model


def random_posterior(count, features, outputs=3):
    rng = np.random.default_rng(count)
    spread = rng.uniform(0.5, 2, (2, outputs, features))
    points, targets = rng.standard_normal((count, features)), rng.standard_normal((count, outputs))
    return Posterior(
        Kernel(rng.uniform(0.5, 2, outputs), *spread), np.full(outputs, 0.2), points, targets
    )


@pytest.mark.parametrize(("count", "features"), [(1, 1), (37, 3), (150, 4), (64, 11)])
def test_the_posterior_agrees_with_gpy(count, features):
    posterior, point = random_posterior(count, features), np.linspace(-1, 0.7, features)
    local = posterior.local(point)
    for j in range(3):
        # GPy adds 1e-8 to the noise variance.
        noise = np.sqrt(0.2**2 - 1e-8)
        model = gpy_model(posterior.kernel, j, noise, posterior.points, posterior.targets[:, j])
        mean, variance = (value.item() for value in model.predict_noiseless(point[None]))
        slope, variance_slope = (value.ravel() for value in model.predictive_gradients(point[None]))
        batch = [value[0, j] for value in posterior.predict(point[None])]
        ours = [
            local.mean[j],
            local.variance[j],
            *batch,
            *local.jacobian[j],
            *local.variance_gradient[j],
        ]
        np.testing.assert_allclose(
            ours, [mean, variance, mean, variance, *slope, *variance_slope], 0, 1e-8
        )


def test_the_gradient_covariance_is_that_of_finite_differences():
    posterior, point, h = random_posterior(30, 3), np.array([0.2, -0.4, 0.1]), 1e-3
    model = gpy_model(posterior.kernel, 0, 0.2, posterior.points, posterior.targets[:, 0])
    covariance = model.predict_noiseless(
        point + h * np.vstack([np.eye(3), -np.eye(3)]), full_cov=True
    )[1]
    difference = np.hstack([np.eye(3), -np.eye(3)]) / (2 * h)
    expected = difference @ covariance @ difference.T
    np.testing.assert_allclose(posterior.local(point).gradient_covariance[0], expected, atol=1e-3)


def test_nan_is_not_hidden():
    local = random_posterior(20, 2).local(np.array([np.nan, 0.0]))
    assert np.isnan(local.mean).all()
    assert np.isnan(local.variance).all()
    assert not any("fast" in flag or "finite" in flag for flag in FLAGS)


def test_greedy_selection_takes_the_largest_variance_and_counts_its_information():
    posterior = random_posterior(40, 2, outputs=1)
    kernel_, noise, points = posterior.kernel, posterior.noise, posterior.points
    chosen, information = select_by_variance(kernel_, noise, points, 8)
    for k in range(8):
        so_far = Posterior(kernel_, noise, points[chosen[:k]], np.zeros((k, 1)))
        assert chosen[k] == so_far.predict(points)[1].argmax()
    expected = (
        np.linalg.slogdet(np.eye(8) + kernel_(0, points[chosen], points[chosen]) / 0.04)[1] / 2
    )
    assert information == pytest.approx(expected)
    curve = mutual_information(kernel_, noise, points[chosen])
    assert curve[-1] == pytest.approx(expected)
    assert (np.diff(curve) > 0).all()


def test_the_lemmas_beta():
    assert lemma_beta(2.0, np.array([0.5]), 7.0, np.exp(-1))[0] == pytest.approx(2 + 4 * 0.5 * 3)
