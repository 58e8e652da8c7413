"""The posterior and the tube as CasADi expressions, for the reference solver.

The model enters as parameters, padded to a fixed size, so a new one rebuilds nothing.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import TINY, Array
from ..safety.system import System
from ..safety.tube import SMOOTHING, Tube


class SymbolicStage(NamedTuple):
    """The model at one point. The posterior's spread is pruned from the graph if unused."""

    following: ca.MX
    jacobian: ca.MX
    prior_jacobian: ca.MX
    variance: ca.MX
    gradient_covariances: ca.MX


class SymbolicModel:
    """Symbols for a model of up to `capacity` samples."""

    def __init__(self, system: System, capacity: int) -> None:
        self._system, self.capacity = system, capacity
        n, d = system.prior.outputs, len(system.learning.features)
        self.points, self.weights = (
            ca.MX.sym("points", capacity, d),
            ca.MX.sym("weights", capacity, n),
        )
        triangle = ca.Sparsity.lower(capacity)
        entries = [ca.MX.sym(f"whitener{j}", triangle.nnz()) for j in range(n)]
        self.whiteners = [ca.sparsity_cast(entry, triangle) for entry in entries]
        self.scales, self.linear = ca.MX.sym("scales", d, n), ca.MX.sym("linear", d, n)
        self.variance, self.widening = ca.MX.sym("variance", n), ca.MX.sym("widening", n)
        self.bound, self.axes = ca.MX.sym("bound", n, 4), ca.MX.sym("axes", d, n)
        self.parameters = ca.veccat(
            self.points,
            self.weights,
            *entries,
            self.scales,
            self.linear,
            self.variance,
            self.widening,
            self.bound,
            self.axes,
        )

    def values(self, tube: Tube) -> Array:
        """The numbers for `parameters`, column by column."""
        posterior, bound = tube.model.posterior, tube.bound
        kernel, extra = posterior.kernel, self.capacity - len(posterior.points)
        columns, rows = np.triu_indices(self.capacity)
        return np.concatenate(
            [
                np.pad(posterior.points.T, ((0, 0), (0, extra))),
                np.pad(posterior.weights, ((0, 0), (0, extra))),
                np.pad(posterior.whitener, ((0, 0), (0, extra), (0, extra)))[:, rows, columns],
                kernel.length_scales,
                kernel.linear_variance,
                kernel.variance,
                tube.model.scale,
                bound.beta,
                bound.constant,
                bound.linear,
                bound.quadratic,
                bound.axes,
            ],
            axis=None,
        )

    def stage(self, state: ca.MX, applied: ca.MX) -> SymbolicStage:
        """`Tube.stage`."""
        system, point = self._system, ca.vertcat(state, applied)
        select = ca.sparsify(ca.DM(np.eye(system.prior.size)[system.learning.features]))
        feature = select @ (point - system.origin)
        gaps = ca.repmat(feature.T, self.capacity, 1) - self.points
        means, slopes, variances, covariances = [], [], [], []
        for j, whitener in enumerate(self.whiteners):
            inverse, linear = self.scales[:, j] ** -2, self.linear[:, j]
            r = ca.sqrt(5 * (gaps**2 @ inverse) + 1e-16)
            decay = self.variance[j] * ca.exp(-r)
            value = (1 + r + r * r / 3) * decay + self.points @ (linear * feature)
            radial = ca.repmat(-5 / 3 * (1 + r) * decay, 1, gaps.size2())
            slope = (radial * gaps) @ ca.diag(inverse) + self.points @ ca.diag(linear)
            means.append(ca.dot(self.weights[:, j], value))
            slopes.append(self.weights[:, j].T @ slope)
            prior = self.variance[j] + ca.dot(linear, feature**2)
            variances.append(ca.fmax(prior - ca.sumsqr(whitener @ value), 0))
            white = whitener @ slope
            covariances.append(
                ca.diag(5 / 3 * self.variance[j] * inverse + linear) - white.T @ white
            )
        following, transposed = system.prior.function(point)
        outputs = ca.DM.eye(system.prior.states)[:, : system.prior.outputs]
        return SymbolicStage(
            following + outputs @ ca.vertcat(*means),
            transposed.T + outputs @ ca.vertcat(*slopes) @ select,
            transposed.T,
            ca.vertcat(*variances),
            ca.horzcat(*covariances),
        )


def _eigenvalue_bound(product: ca.SX) -> ca.SX:
    trace = ca.fabs(ca.trace(product)) + TINY
    power = product / trace
    for _ in range(4):
        power = power @ power
    return trace * (ca.fabs(ca.dot(power, power.T)) + 1e-60) ** (1 / 32)


def _minkowski_sum(first: ca.SX, second: ca.SX, metric: Array) -> ca.SX:
    a, b = (ca.sqrt(ca.trace(metric @ shape) + TINY) for shape in (first, second))
    return first * (1 + b / a) + second * (1 + a / b)


def shape_function(system: System, first: bool) -> ca.Function:
    """One pass of the loop in `Tube.shapes`. It returns the next state's and the input's shape."""
    prior, gain, tube = system.prior, system.backup.gain, system.planner.tube
    n, s, m, features = prior.outputs, prior.states, prior.inputs, system.learning.features.tolist()
    d = len(features)
    sizes = [
        (s, s),
        (s, s),
        (m, 1),
        (m, m),
        (s, s + m),
        (s, s + m),
        (n, 1),
        (d, d * n),
        (n, 4),
        (d, n),
    ]
    symbols = [ca.SX.sym(f"a{k}", *size) for k, size in enumerate(sizes)]
    shape, noise, step, input_before, jacobian, prior_jacobian = symbols[:6]
    variance, covariances, bound, axes = symbols[6:]

    if first:
        point, reach = ca.diagcat(noise, ca.SX(m, m)), ca.SX(m, 1)
    else:
        lift, fed_back = (
            np.vstack([np.eye(s), gain]),
            ca.diagcat(ca.SX(s, s), gain @ noise @ gain.T),
        )
        point = _minkowski_sum(lift @ shape @ lift.T, fed_back, system.point_metric)
        reach = ca.sqrt(ca.diag(point)[s:] + TINY) + ca.sqrt(ca.diag(input_before) + TINY)
    lower, upper = system.backup.input_bounds
    change = ca.sqrt(step**2 + (SMOOTHING * (upper - lower)) ** 2) + reach
    change = ca.DM(upper - lower) if system.lateness_spills else change
    per_second = prior.to_lateness @ prior.input_effect(jacobian)
    late, widths = per_second @ ca.diag(change) * system.timing.jitter, ca.SX(n, 1)
    extent = ca.sqrt(ca.diag(point) + TINY)
    for j in range(n):
        forms = [covariances[:, j * d : (j + 1) * d], ca.diag(axes[:, j])]
        peaks = [_eigenvalue_bound(form @ point[features, features]) for form in forms]
        slope = peaks[0] if tube == "tuning_free" else peaks[1]
        factors = ca.vertcat(ca.sqrt(variance[j] + TINY), 1, ca.sqrt(slope + TINY), peaks[1])
        widths[j] += bound[j, :] @ factors + ca.bilin(prior.curvature[j], extent, extent) / 2
    generators = ca.vertcat(ca.horzcat(ca.diag(widths), late), ca.SX(s - n, n + m))
    lengths = ca.sqrt(ca.sum1((system.metric @ generators) * generators) + TINY)
    box = generators @ ca.diag(ca.sum2(lengths) / lengths) @ generators.T
    through = prior_jacobian if tube == "locally_constant" else jacobian
    following = _minkowski_sum(through @ point @ through.T, box, system.metric)
    return ca.Function("shape", symbols, [following, ca.densify(point[s:, s:])], {"cse": True})
