"""What samples tell: greedy selection, mutual information and the confidence scale."""

import numpy as np

from ..arrays import Array
from .gp import Kernel


def select_by_variance(
    kernel: Kernel, noise: Array, points: Array, count: int, repeat: bool = False
) -> tuple[Array, float]:
    """Pick points one by one where the posterior variance, in units of noise, is largest.

    Returns their indices and the information they give, in nats.
    """
    count = count if repeat else min(count, len(points))
    variance = kernel.diagonal(points).T
    factors = np.zeros((len(noise), count, len(points)))
    chosen, information = np.zeros(count, dtype=int), 0.0
    for k in range(count):
        gain = np.log1p(np.maximum(variance, 0.0) / noise[:, None] ** 2).sum(axis=0) / 2
        if not repeat:
            gain[chosen[:k]] = -np.inf
        best = chosen[k] = int(np.argmax(gain))
        information += gain[best]
        for j, factor in enumerate(factors):
            covariance = kernel(j, points[best : best + 1], points)[0]
            covariance -= factor[:k, best] @ factor[:k]
            factor[k] = covariance / np.sqrt(max(variance[j, best], 0.0) + noise[j] ** 2)
            variance[j] -= factor[k] ** 2
    return chosen, information


def mutual_information(kernel: Kernel, noise: Array, points: Array) -> Array:
    """1/2 sum_j ln det(I + K_j / noise_j^2) of the first 1, 2, ... points, in nats."""
    gains = np.zeros(len(points))
    for j, deviation in enumerate(noise):
        scaled = np.eye(len(points)) + kernel(j, points, points) / deviation**2
        gains += np.log(np.linalg.cholesky(scaled).diagonal())
    return np.cumsum(gains)


def information_capacity(kernel: Kernel, noise: Array, candidates: Array, count: int) -> float:
    """A bound on the information of any `count` candidates: greedy reaches 1 - 1/e of the best."""
    return float(select_by_variance(kernel, noise, candidates, count, repeat=True)[1] / 0.632)


def lemma_beta(norm_bound: float, noise: Array, capacity: float, delta: float) -> Array:
    """The paper's confidence scale, B + 4 noise sqrt(capacity + 1 + ln(1 / delta))."""
    return np.asarray(norm_bound + 4 * noise * np.sqrt(capacity + 1 + np.log(1 / delta)))
