"""Exact Gaussian process regression, one independent process per output."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.distance import cdist

from ..arrays import Array
from .fast_posterior import compile_posterior

_ROOT5 = 5**0.5


@dataclass(frozen=True, eq=False)
class Kernel:
    """Matern-5/2 plus linear, with one row of hyperparameters per output.

    k(a, b) = s^2 (1 + sqrt(5) r + 5 r^2 / 3) exp(-sqrt(5) r) + sum_i v_i a_i b_i,
    where r = |(a - b) / length_scales|.
    """

    variance: Array
    length_scales: Array
    linear_variance: Array

    def matern(self, output: int, first: Array, second: Array) -> Array:
        """The Matern part between two sets of points."""
        scales = self.length_scales[output]
        r = _ROOT5 * cdist(first / scales, second / scales)
        return np.asarray(self.variance[output] * (1 + r + r * r / 3) * np.exp(-r))

    def __call__(self, output: int, first: Array, second: Array) -> Array:
        """The covariance between two sets of points."""
        linear = (first * self.linear_variance[output]) @ second.T
        return np.asarray(self.matern(output, first, second) + linear)

    def diagonal(self, points: Array) -> Array:
        """The prior variance, (points, outputs)."""
        return np.asarray(self.variance + points**2 @ self.linear_variance.T)

    def slope_variance(self) -> Array:
        """The prior variance of each partial derivative, (outputs, features)."""
        matern = 5 / 3 * self.variance[:, None] / self.length_scales**2
        return np.asarray(matern + self.linear_variance)


class Local(NamedTuple):
    """The posterior at one point, with a leading axis over outputs."""

    mean: Array
    jacobian: Array
    variance: Array
    variance_gradient: Array
    gradient_covariance: Array


class Posterior:
    """The process given `targets` (samples, outputs) at `points` (samples, features).

    `noise` is each output's standard deviation. No samples gives the prior.
    """

    def __init__(self, kernel: Kernel, noise: Array, points: Array, targets: Array) -> None:
        self.kernel, self.noise, self.points, self.targets = kernel, noise, points, targets
        outputs, count = len(noise), len(points)
        #: L^-1, where L L' = K + noise^2 I.
        self.whitener = np.zeros((outputs, count, count))
        #: alpha = (K + noise^2 I)^-1 y.
        self.weights = np.zeros((outputs, count))
        #: The RKHS norm of the Matern part of the mean, sqrt(alpha' K_matern alpha).
        self.mean_norm = np.zeros(outputs)
        for j in range(outputs if count else 0):
            matern = kernel.matern(j, points, points)
            gram = matern + (points * kernel.linear_variance[j]) @ points.T
            factor = cholesky(gram + noise[j] ** 2 * np.eye(count), lower=True)
            self.whitener[j] = dtrtri(factor, lower=1)[0]
            self.weights[j] = self.whitener[j].T @ (self.whitener[j] @ targets[:, j])
            self.mean_norm[j] = np.sqrt(max(self.weights[j] @ matern @ self.weights[j], 0.0))
        #: The slope of the linear part of the mean, (outputs, features).
        self.ramps = kernel.linear_variance * (self.weights @ points)
        self.compiled = compile_posterior(
            points,
            kernel.variance,
            kernel.length_scales,
            kernel.linear_variance,
            self.weights,
            self.ramps,
            self.whitener,
        )

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the variance without noise, each (points, outputs)."""
        variance = self.kernel.diagonal(points)
        mean = np.zeros_like(variance)
        for j in range(len(self.noise)):
            cross = self.kernel(j, points, self.points)
            mean[:, j] = cross @ self.weights[j]
            variance[:, j] -= np.square(cross @ self.whitener[j].T).sum(axis=1)
        return mean, np.maximum(variance, 0.0)

    def local(self, point: Array) -> Local:
        """The posterior of the value and the gradient at one point."""
        return Local(*self.compiled(point)) if self.compiled else self.local_numpy(point)

    def local_numpy(self, point: Array) -> Local:
        """`local` without the compiled kernel, which is tested against it."""
        kernel = self.kernel
        scales, linear = kernel.length_scales[:, None, :], kernel.linear_variance
        scaled = (point - self.points) / scales
        r = _ROOT5 * np.sqrt(np.square(scaled).sum(axis=2, keepdims=True))
        decay = kernel.variance[:, None, None] * np.exp(-r)
        ramp = linear[:, None, :] * self.points
        value = (1 + r + r * r / 3) * decay + ramp @ point[:, None]
        slope = -5 / 3 * (1 + r) * decay * scaled / scales + ramp
        cross = np.concatenate([value, slope], axis=2)
        mean = (self.weights[:, None, :] @ cross)[:, 0]
        whitened = self.whitener @ cross
        explained = whitened.transpose(0, 2, 1) @ whitened
        return Local(
            mean[:, 0],
            mean[:, 1:],
            np.maximum(kernel.variance + linear @ point**2 - explained[:, 0, 0], 0.0),
            2 * (linear * point - explained[:, 0, 1:]),
            kernel.slope_variance()[:, :, None] * np.eye(len(point)) - explained[:, 1:, 1:],
        )
