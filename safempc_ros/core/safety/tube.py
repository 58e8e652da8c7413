"""Ellipsoids that hold the true state under the feedback u_t = k_t + K (y_t - p_t).

p_t is the tube's centre and y_t the observed state, and K is `System.tube_gain`.
The first input is k_0 exactly. `fast/tube.c` is the same, and is tested against this file.
"""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..model.gp import Local
from ..model.learned import Model
from .bounds import error_bound
from .fast.records import CompiledTube, compile_tube
from .sets import eigenvalue_bounds, half_widths, image, minkowski_sum, zonotope_shape
from .system import System


class Start(NamedTuple):
    """Where a tube begins.

    Attributes:
        state: The estimate of s.
        noise: The ellipsoid around it that holds the true s.
        previous_input: The last input that was sent before those that are queued in s.
        observed_noise: The ellipsoid that holds the error of later observed states.
    """

    state: Array
    noise: Array
    previous_input: Array
    observed_noise: Array


class Stage(NamedTuple):
    """The model at one centre point: the next centre, its derivatives and the posterior."""

    following: Array
    jacobian: Array
    prior_jacobian: Array
    sensitivity: Array
    local: Local
    point: Array


class Tube:
    """Propagates sets through one model. `caution` multiplies beta."""

    def __init__(self, system: System, model: Model, caution: float = 1.0) -> None:
        self.system, self.model, self.caution = system, model, caution
        self.bound, prior = error_bound(system, model, caution), system.prior
        self.dynamics = system.family.dynamics if model.physics else prior.dynamics
        self._axes = np.eye(prior.states, self.dynamics.continuous)
        #: What each of the posterior's outputs adds to s, and which coordinates of z it reads.
        self.effect = self._axes[:, : prior.outputs] @ model.effect(prior.period)
        self.columns = system.learning.features[model.posterior.kernel.columns]
        #: How wrong the Jacobian can be, since the parameters are uncertain: see `Remainder`.
        remainder = system.remainder
        radius = np.minimum(
            np.abs(self.bound.generators).sum(axis=1) / remainder.stretch, 2 * system.family.radius
        )
        self.tilts = (remainder.tilts * radius[:, None, None])[
            (np.abs(remainder.tilts).sum(axis=(1, 2)) * radius) > 1e-9
        ]
        self.slope_errors = np.tensordot(
            radius, np.stack([remainder.at_rest, remainder.in_motion], axis=1), 1
        )
        self.curvature = system.remainder.curvature * bool(model.physics or not prior.linearised)
        c, m = self.dynamics.continuous, prior.inputs
        slots = self.dynamics.queued + 1
        held = self.curvature[:, c:, c:].reshape(c, slots, m, slots, m).sum(axis=(1, 3))
        #: Per state, the quadratic form in `lateness` that the jitter's linear term leaves out.
        self.late_curvature = np.tensordot(np.abs(system.to_lateness), held, 1) / (
            2 * system.timing.jitter
        )

    @cached_property
    def compiled(self) -> CompiledTube | None:
        """The same in C, if there is a compiler."""
        return compile_tube(self)

    def stage(self, state: Array, feedforward: Array) -> Stage:
        """Evaluate h + mu and its derivatives at z = (state, feedforward)."""
        point = np.concatenate([state, feedforward])
        following, jacobian, sensitivity = self.dynamics.linearise(point, self.bound.parameters)
        local = self.model.posterior.local(self.system.features(point))
        learned = np.zeros((len(local.mean), len(point)))
        np.put_along_axis(learned, self.columns, local.jacobian, axis=1)
        effect = self.effect
        return Stage(
            following + effect @ local.mean,
            jacobian + effect @ learned,
            jacobian,
            sensitivity,
            local,
            point,
        )

    def error_terms(self, stage: Stage, shape: Array, lateness: Array) -> dict[str, Array]:
        """By cause, segments whose sum holds what the affine image of an ellipsoid of z misses.

        `lateness` is each input's change times the seconds by which it may be late.
        """
        bound, prior, extent = self.bound, self.system.prior, half_widths(shape)
        read = shape[self.columns[:, :, None], self.columns[:, None, :]]
        forms = bound.axes[:, :, None] * np.eye(read.shape[1])
        first = stage.local.gradient_covariance if bound.uses_gradient_covariance else forms
        motion = np.abs((stage.point - self.system.origin) * self.system.remainder.motion).max()
        slope_error = self.slope_errors[0] + motion * self.slope_errors[1]
        late = self.system.to_lateness @ prior.input_effect(stage.jacobian)
        # While a command is late the last one acts, and the equations may curve between the two.
        bent = self.late_curvature @ lateness @ lateness
        curved = (self.curvature @ extent / 2 + slope_error) @ extent + bent
        return {
            "model uncertainty": self.effect * bound.beta * np.sqrt(stage.local.variance + TINY),
            "uncertain slope": self.effect
            * (bound.linear * np.sqrt(eigenvalue_bounds(first, read) + TINY)),
            "model curvature": self.effect * (bound.quadratic * eigenvalue_bounds(forms, read)),
            "unexplained disturbance": self._axes[:, : prior.outputs] * bound.constant,
            "prior curvature": self._axes * curved,
            "uncertain parameters": stage.sensitivity @ bound.generators,
            "command jitter": self._axes @ late * lateness,
        }

    def error_shape(self, terms: dict[str, Array], shape: Array) -> Array:
        """The ellipsoid around the sum of `error_terms` and of what the tilts make of `shape`."""
        metric = self.system.metric
        tilted = (image(self._axes @ tilt, shape) for tilt in self.tilts)
        return reduce(
            partial(minkowski_sum, metric=metric),
            tilted,
            zonotope_shape(np.hstack(list(terms.values())), metric),
        )

    def lateness(self, start: Start, inputs: Array, reaches: Array) -> Array:
        """The argument of `error_terms` for the last of these inputs, which may each be off."""
        queue = start.state[self.dynamics.continuous :].reshape(-1, inputs.shape[1])
        sent = np.vstack([start.previous_input, queue, inputs, inputs[-1:]])
        off = np.vstack([0 * start.previous_input, 0 * queue, reaches, reaches[-1:]])
        changes = (np.abs(np.diff(sent, axis=0)) + off[1:] + off[:-1])[len(inputs) - 1 :]
        return np.asarray(self.system.lateness @ changes[:2])

    def shapes(
        self, start: Start, stages: Sequence[Stage], inputs: Array
    ) -> tuple[Array, Array, list[dict[str, Array]], list[Array]]:
        """The T + 1 state shapes, the T input shapes, and each step's `error_terms` and error."""
        system, size, gain = self.system, self.system.prior.states, self.system.tube_gain
        point_shape, fed_back = np.zeros((2, *system.point_metric.shape))
        point_shape[:size, :size] = start.noise
        fed_back[size:, size:] = image(gain, start.observed_noise)
        states, spreads, causes, errors = [start.noise], [], [], []
        for t, stage in enumerate(stages):
            if t > 0:
                lifted = image(np.vstack([np.eye(size), gain]), states[-1])
                point_shape = minkowski_sum(lifted, fed_back, system.point_metric)
            spreads.append(point_shape[size:, size:])
            late = self.lateness(start, inputs[: t + 1], np.array(list(map(half_widths, spreads))))
            causes.append(self.error_terms(stage, point_shape, late))
            slope = stage.jacobian if self.bound.uses_mean_jacobian else stage.prior_jacobian
            error = self.error_shape(causes[-1], point_shape)
            states.append(minkowski_sum(image(slope, point_shape), error, system.metric))
            errors.append(error)
        return np.array(states), np.array(spreads), causes, errors
