"""Ellipsoids that hold the true state under the feedback u_t = k_t + K (y_t - p_t).

p_t is the tube's centre and y_t the measurement. The first input is k_0 exactly.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..model.gp import Local
from ..model.learned import Model
from .bounds import error_bound
from .sets import image, largest_eigenvalues, minkowski_sum, zonotope_shape
from .system import System

# Rounds off |change of input| at zero, from above, so that the solvers can differentiate it.
SMOOTHING = 0.03


class Start(NamedTuple):
    """Where a tube begins: the estimate, the ellipsoid around it, and the last input."""

    state: Array
    noise: Array
    previous_input: Array


class Stage(NamedTuple):
    """The model at one centre point: the next centre, both Jacobians and the posterior."""

    following: Array
    jacobian: Array
    prior_jacobian: Array
    local: Local


class Tube:
    """Propagates sets through one model. `caution` multiplies beta."""

    def __init__(self, system: System, model: Model, caution: float = 1.0) -> None:
        self.system, self.model, self.caution = system, model, caution
        self.bound = error_bound(system, model, caution)
        prior, features = system.prior, system.learning.features
        self._lift = np.vstack([np.eye(prior.states), system.backup.gain])
        self._select = np.eye(prior.size)[features]
        self._outputs = np.eye(prior.states, prior.outputs)
        self._lateness = system.timing.jitter * self._outputs @ prior.to_lateness
        self._forms = self.bound.axes[:, :, None] * np.eye(len(features))
        lower, upper = system.backup.input_bounds
        self.input_range = upper - lower
        self._smoothing = SMOOTHING * self.input_range

    def stage(self, state: Array, feedforward: Array) -> Stage:
        """Evaluate h + mu and its Jacobian at z = (state, feedforward)."""
        point = np.concatenate([state, feedforward])
        following, jacobian = self.system.prior(point)
        local = self.model.posterior.local(self.system.features(point))
        learned = self._outputs.dot(local.jacobian).dot(self._select)
        return Stage(following + self._outputs.dot(local.mean), jacobian + learned, jacobian, local)

    def error_terms(
        self,
        stage: Stage,
        shape: Array,
        largest: Callable[[Array, Array], Array] = largest_eigenvalues,
    ) -> dict[str, Array]:
        """Half-widths, by cause, of the box around the affine image of an ellipsoid of points."""
        bound, prior, n = self.bound, self.system.prior, self.system.prior.outputs
        first = stage.local.gradient_covariance if bound.uses_gradient_covariance else self._forms
        peaks = largest(np.concatenate([first, self._forms]), image(self._select, shape))
        terms = {
            "model uncertainty": bound.beta * np.sqrt(stage.local.variance + TINY),
            "unexplained disturbance": bound.constant,
            "uncertain slope": bound.linear * np.sqrt(peaks[:n] + TINY),
            "model curvature": bound.quadratic * peaks[n:],
        }
        if not prior.is_linear:
            reach = np.sqrt(shape.diagonal() + TINY)
            terms["prior curvature"] = prior.curvature @ reach @ reach / 2
        return terms

    def shapes(
        self,
        start: Start,
        stages: Sequence[Stage],
        inputs: Array,
        largest: Callable[[Array, Array], Array] = largest_eigenvalues,
    ) -> tuple[Array, Array, list[dict[str, Array]]]:
        """The T + 1 state shapes, the T input shapes, and each step's `error_terms`."""
        system, size = self.system, self.system.prior.states
        gain = system.backup.gain
        point_shape, fed_back = (
            np.zeros(system.point_metric.shape),
            np.zeros(system.point_metric.shape),
        )
        point_shape[:size, :size] = start.noise
        fed_back[size:, size:] = image(gain, start.noise)
        states, spreads, causes = [start.noise], [], []
        before, reach_before = start.previous_input, np.zeros(len(gain))
        for t, (stage, feedforward) in enumerate(zip(stages, inputs, strict=True)):
            if t > 0:
                lifted = image(self._lift, states[-1])
                point_shape = minkowski_sum(lifted, fed_back, system.point_metric)
            reach = np.sqrt(np.abs(point_shape.diagonal()[size:]))
            step = np.hypot(feedforward - before, self._smoothing)
            change = self.input_range if system.lateness_spills else step + reach + reach_before
            late = self._lateness.dot(system.prior.input_effect(stage.jacobian)) * change
            terms = self.error_terms(stage, point_shape, largest)
            box = self._outputs * reduce(np.add, terms.values())
            error = zonotope_shape(np.concatenate([box, late], axis=1), system.metric)
            slope = stage.jacobian if self.bound.uses_mean_jacobian else stage.prior_jacobian
            states.append(minkowski_sum(image(slope, point_shape), error, system.metric))
            spreads.append(point_shape[size:, size:])
            causes.append(terms | {"command jitter": late})
            before, reach_before = feedforward, reach
        return np.array(states), np.array(spreads), causes
