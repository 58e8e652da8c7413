"""Gaussian process regression, one independent process per output."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.distance import cdist

from ..arrays import Array

_ROOT5 = 5**0.5


@dataclass(frozen=True, eq=False)
class Kernel:
    """Matern-5/2 plus linear, with one row of hyperparameters per output.

    k(a, b) = s^2 (1 + sqrt(5) r + 5 r^2 / 3) exp(-sqrt(5) r) + sum_i v_i a_i b_i,
    where r = |(a - b) / length_scales|. Each output reads the features in its row of `subsets`,
    or else all of them.
    """

    variance: Array
    length_scales: Array
    linear_variance: Array
    subsets: Array | None = None

    @cached_property
    def columns(self) -> Array:
        """The features that each output reads, (outputs, features read)."""
        outputs, count = self.length_scales.shape
        return np.tile(np.arange(count), (outputs, 1)) if self.subsets is None else self.subsets

    def matern(self, output: int, first: Array, second: Array) -> Array:
        """The Matern part between two sets of points."""
        scales, read = self.length_scales[output], self.columns[output]
        r = _ROOT5 * cdist(first[:, read] / scales, second[:, read] / scales)
        return np.asarray(self.variance[output] * (1 + r + r * r / 3) * np.exp(-r))

    def __call__(self, output: int, first: Array, second: Array) -> Array:
        """The covariance between two sets of points."""
        read = self.columns[output]
        linear = (first[:, read] * self.linear_variance[output]) @ second[:, read].T
        return np.asarray(self.matern(output, first, second) + linear)

    def diagonal(self, points: Array) -> Array:
        """The prior variance, (points, outputs)."""
        ramps = (points[:, self.columns] ** 2 * self.linear_variance).sum(axis=2)
        return np.asarray(self.variance + ramps)

    def slope_variance(self) -> Array:
        """The prior variance of each partial derivative, (outputs, features read)."""
        matern = 5 / 3 * self.variance[:, None] / self.length_scales**2
        return np.asarray(matern + self.linear_variance)


class Local(NamedTuple):
    """The posterior at one point, by output. Derivatives are in the features that it reads."""

    mean: Array
    jacobian: Array
    variance: Array
    variance_gradient: Array
    gradient_covariance: Array


class Posterior:
    """mean(z) = k(z, points) weights, and variance(z) = k(z, z) - |whitener k(points, z)|^2.

    That is the exact process given `targets` (samples, outputs) at `points` (samples, features),
    where `noise` is each output's standard deviation. No samples gives the prior.

    With `summary`, the points are inducing points for any number of samples. It holds the weights
    and the lower triangular whitener of each output, and the targets are not used.
    """

    def __init__(
        self,
        kernel: Kernel,
        noise: Array,
        points: Array,
        targets: Array,
        summary: tuple[Array, Array] | None = None,
    ) -> None:
        self.kernel, self.noise, self.points, self.targets = kernel, noise, points, targets
        self.weights, self.whitener = self._exact() if summary is None else summary
        #: The points as each output reads them, (outputs, samples, features read).
        self.read = points[:, kernel.columns].transpose(1, 0, 2)
        #: The RKHS norm of the Matern part of the mean, sqrt(alpha' K_matern alpha).
        self.mean_norm = np.sqrt(
            np.abs([a @ kernel.matern(j, points, points) @ a for j, a in enumerate(self.weights)])
        )
        #: The slope of the linear part of the mean, (outputs, features read).
        self.ramps = kernel.linear_variance * (self.weights[:, None] @ self.read)[:, 0]

    def _exact(self) -> tuple[Array, Array]:
        """alpha = (K + noise^2 I)^-1 y, and L^-1 where L L' = K + noise^2 I."""
        outputs, count = len(self.noise), len(self.points)
        weights, whitener = np.zeros((outputs, count)), np.zeros((outputs, count, count))
        for j in range(outputs if count else 0):
            gram = self.kernel(j, self.points, self.points) + self.noise[j] ** 2 * np.eye(count)
            whitener[j] = dtrtri(cholesky(gram, lower=True), lower=1)[0]
            weights[j] = whitener[j].T @ (whitener[j] @ self.targets[:, j])
        return weights, whitener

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
        """The posterior of the value and the gradient. `posterior.c` is tested against this."""
        kernel, own = self.kernel, point[self.kernel.columns]
        scales, linear = kernel.length_scales[:, None, :], kernel.linear_variance
        scaled = (own[:, None] - self.read) / scales
        r = _ROOT5 * np.sqrt(np.square(scaled).sum(axis=2, keepdims=True))
        decay = kernel.variance[:, None, None] * np.exp(-r)
        ramp = linear[:, None, :] * self.read
        value = (1 + r + r * r / 3) * decay + ramp @ own[:, :, None]
        slope = -5 / 3 * (1 + r) * decay * scaled / scales + ramp
        cross = np.concatenate([value, slope], axis=2)
        mean = (self.weights[:, None, :] @ cross)[:, 0]
        whitened = self.whitener @ cross
        explained = whitened.transpose(0, 2, 1) @ whitened
        return Local(
            mean[:, 0],
            mean[:, 1:],
            np.maximum(kernel.variance + (linear * own**2).sum(axis=1) - explained[:, 0, 0], 0.0),
            2 * (linear * own - explained[:, 0, 1:]),
            kernel.slope_variance()[:, :, None] * np.eye(own.shape[1]) - explained[:, 1:, 1:],
        )
