"""Ellipsoids that hold the true state under the feedback u_t = k_t + K (y_t - p_t).

p_t is the tube's centre and y_t the observed state, and K is `System.tube_gain`. The first input is
k_0 exactly. `docs/method.md` derives each term. `fast/tube.c` is tested against this file.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..model.force import Doubt, LocalForce
from ..model.gp import Local
from ..model.learned import Model
from ..model.period import Period
from .backup import Resting
from .bounds import error_bound, products_of
from .fast.records import CompiledTube, compile_tube
from .sets import eigenvalue_bounds, half_widths, image, minkowski_sum, zonotope_shape
from .system import System

# A force that changes within a period moves the state by at most this share of (A - I) times its
# steady effect, besides that effect.
UNEVEN = 0.25
# One that acts early moves a position further. With the above, it counts as this much longer.
EARLY = 4 / 3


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
    """The model at one centre point: the next centre, its derivatives and the posterior.

    Attributes:
        prior_jacobian: Without the posterior's.
        parameters: The model's, with the mean force at this point.
    """

    following: Array
    jacobian: Array
    prior_jacobian: Array
    sensitivity: Array
    local: Local
    point: Array
    parameters: Array
    force: LocalForce


class Step(NamedTuple):
    """One period of a tube.

    Attributes:
        points: The ellipsoid of z at its start.
        inputs: The inputs that may act in it: the previous one, the oldest in z, and the next.
        reaches: How far feedback may move each of those.
        doubt: That in the unknown forces.
        terms: By cause, segments whose sum holds what the affine image of `points` misses.
        error: The ellipsoid around that sum and the tilts.
        carried: The ellipsoid around that image and the tilts.
        shape: The ellipsoid of s at its end, around `carried` and the terms.
    """

    stage: Stage
    points: Array
    inputs: Array
    reaches: Array
    doubt: Doubt
    terms: dict[str, Array]
    error: Array
    carried: Array
    shape: Array

    def spread(self, normals: Array) -> Array:
        """How far s may end from its centre along each row.

        This is less than `shape` allows: around a box of n sides, an ellipsoid is sqrt(n) too wide.
        """
        carried = np.sqrt(np.abs((normals @ self.carried * normals).sum(axis=1)))
        segments = np.hstack(list(self.terms.values()))
        return np.asarray(carried + np.abs(normals @ segments).sum(axis=1))


def largest_changes(inputs: Array, reaches: Array) -> Array:
    """How much each input may differ from the one before."""
    return np.asarray(np.abs(np.diff(inputs, axis=0)) + reaches[1:] + reaches[:-1])


class Tube:
    """Propagates sets through one model. `caution` multiplies beta. It serves one thread."""

    def __init__(self, system: System, model: Model, caution: float = 1.0) -> None:
        self.system, self.model, self.caution = system, model, caution
        self.bound, prior = error_bound(system, model, caution), system.prior
        self.dynamics = system.family.dynamics if model.physics else prior.dynamics
        self.period = Period(self.dynamics, system.timing.jitter)
        self._axes = np.eye(prior.states, self.dynamics.continuous)
        #: What each of the posterior's outputs adds to s, and which coordinates of z it reads.
        self.effect = self._axes[:, : prior.outputs] @ model.effect(prior.period)
        self.columns = system.learning.features[model.posterior.kernel.columns]
        self.products, remainder = products_of(system, model, self.dynamics), system.remainder
        self.curvature, self.slope_error = remainder.curvature, remainder.slope_error
        if prior.linearised and not model.physics:
            self.curvature, self.slope_error = 0 * self.curvature, 0 * self.slope_error
        c, m = self.dynamics.continuous, prior.inputs
        by_input = self.curvature[:, c:].reshape(c, -1, m, prior.size).sum(axis=1)
        #: How a second of each input's lateness changes with z, (continuous, inputs, size).
        self.late_curvature = np.tensordot(np.abs(system.to_lateness), by_input, 1)

    @cached_property
    def compiled(self) -> CompiledTube | None:
        """The same in C, if there is a compiler."""
        return compile_tube(self)

    @property
    def number(self) -> int:
        """That of its certificate."""
        return self.system.certificate.number

    @property
    def resting(self) -> Resting:
        """The model's mean plant."""
        return Resting(self.bound.parameters, self.bound.band)

    def stage(self, state: Array, feedforward: Array, earlier: LocalForce | None = None) -> Stage:
        """Evaluate h + mu and its derivatives at z = (state, feedforward). See `Band.at`."""
        point = np.concatenate([state, feedforward])
        band, parameters = self.bound.band, self.bound.parameters
        force = band.at(point, earlier)
        following, jacobian, sensitivity = band.linearise(self.dynamics, point, parameters, force)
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
            band.added_to(parameters, force),
            force,
        )

    def at_motion(self, pair: Array, stage: Stage) -> Array:
        """The value of a `Domain.cover` for the motion at a stage."""
        return np.asarray(pair[0] + self.system.remainder.domain.motion(stage.point) * pair[1])

    def on_joints(self, per_input: Array) -> Array:
        """Each input's value at its joint, and 0 at the others."""
        return np.asarray(per_input @ np.eye(self.dynamics.outputs // 2)[self.system.family.driven])

    def force_doubt(self, stage: Stage, points: Array, lateness: Array) -> Doubt:
        """Over an ellipsoid of points. `lateness` is that of `error_terms`."""
        system, jitter = self.system, self.system.timing.jitter
        extents = np.abs(system.family.reads) @ half_widths(points)
        share, band = min(EARLY * jitter / system.prior.period, 1.0), self.bound.band
        late = share * band.rise(stage.force, self.on_joints(lateness / jitter))
        return band.doubt(stage.force, extents, late)

    def generators(self, stage: Stage, doubt: Doubt) -> Array:
        """Those of the parameters at a stage. The unknown forces move with the others."""
        generators, unknown = self.bound.generators.copy(), self.system.family.unknown
        generators[unknown] = stage.force.coupling
        generators[unknown, unknown] = np.diag(doubt.own)
        return generators

    def first_order(self, slope: Array, doubt: Doubt) -> Array:
        """The w of `Products`, for something with this slope in the parameters."""
        generators, unknown = self.bound.generators.copy(), self.system.family.unknown
        generators[unknown, unknown] = np.diag(doubt.whole)
        return np.asarray(np.abs(self.products.to_axes @ slope @ generators).sum(axis=1))

    def error_terms(
        self, stage: Stage, points: Array, lateness: Array, doubt: Doubt
    ) -> dict[str, Array]:
        """`Step.terms`. `lateness` is each input's change times the seconds that it may be late."""
        bound, system, extent = self.bound, self.system, half_widths(points)
        read = points[self.columns[:, :, None], self.columns[:, None, :]]
        forms = bound.axes[:, :, None] * np.eye(read.shape[1])
        first = stage.local.gradient_covariance if bound.uses_gradient_covariance else forms
        # While a command is late, every input in z is off by its change.
        late_point = np.pad(
            np.tile(lateness, self.dynamics.queued + 1), (self.dynamics.continuous, 0)
        )
        slopes = np.sqrt(np.abs(stage.local.gradient_covariance.diagonal(axis1=1, axis2=2)))
        # A force early in the period moves a position twice as far as one that is spread over it.
        unsure = 2 * (slopes * late_point[self.columns]).sum(axis=1) / system.prior.period

        at_rest, growth = system.remainder.graded_curvature
        motion = system.remainder.domain.motion(stage.point, extent)
        curvature = np.minimum(at_rest + motion * growth, self.curvature)
        curved = (curvature @ extent / 2 + self.at_motion(self.slope_error, stage)) @ extent
        halfway = extent + late_point / (2 * system.timing.jitter)
        curved += self.late_curvature @ halfway @ lateness
        c, unknown = self.dynamics.continuous, system.family.unknown
        products = self.products.ratio * self.first_order(stage.sensitivity[:c], doubt)
        products += self.at_motion(self.products.parameters, stage)
        products += self.at_motion(self.products.slopes, stage) @ extent
        products += self.at_motion(self.products.lateness, stage) @ lateness
        late = system.to_lateness @ system.prior.input_effect(stage.jacobian)
        segments = stage.sensitivity @ self.generators(stage, doubt)
        carried = stage.prior_jacobian[:c, :c] - np.eye(c)
        uneven = UNEVEN * np.abs(carried @ segments[:c, unknown]).sum(axis=1)
        return {
            "model uncertainty": self.effect * bound.beta * np.sqrt(stage.local.variance + TINY),
            "uncertain slope": self.effect
            * (bound.linear * np.sqrt(eigenvalue_bounds(first, read) + TINY) + bound.beta * unsure),
            "model curvature": self.effect * (bound.quadratic * eigenvalue_bounds(forms, read)),
            "unexplained disturbance": self._axes[:, : system.prior.outputs] * bound.constant,
            "prior curvature": self._axes * curved,
            "uncertain parameters": np.hstack(
                [np.delete(segments, unknown, axis=1), self._axes @ self.products.axes * products]
            ),
            "unknown force": np.hstack([segments[:, unknown], self._axes * uneven]),
            "command jitter": self._axes @ late * lateness,
        }

    def shapes(
        self, stage: Stage, points: Array, terms: dict[str, Array], metric: Array
    ) -> tuple[Array, Array, Array]:
        """`Step.error`, `Step.carried` and `Step.shape`."""
        affine = image(self.slope(stage), points)
        error, carried = zonotope_shape(np.hstack(list(terms.values())), metric), affine
        for tilt in self.products.tilts[self.products.main]:
            tilted = image(self._axes @ tilt, points)
            error = minkowski_sum(error, tilted, metric)
            carried = minkowski_sum(carried, tilted, metric)
        return error, carried, minkowski_sum(affine, error, metric)

    def steps(self, start: Start, stages: Sequence[Stage]) -> list[Step]:
        """The tube along stages, of which the first is at the start."""
        system, size, gain = self.system, self.system.prior.states, self.system.tube_gain
        points, fed_back = np.zeros((2, *system.point_metric.shape))
        points[:size, :size] = start.noise
        fed_back[size:, size:] = image(gain, start.observed_noise)
        queue = start.state[self.dynamics.continuous :].reshape(-1, len(gain))
        sent = [start.previous_input, *queue]
        reaches, steps = [0 * each for each in sent], list[Step]()
        # Without a queue, the next input is the oldest.
        acting = np.minimum(np.arange(3), len(queue) + 1)
        for t, stage in enumerate(stages):
            if steps:
                lifted = image(np.vstack([np.eye(size), gain]), steps[-1].shape)
                points = minkowski_sum(lifted, fed_back, system.point_metric)
            sent.append(stage.point[size:])
            reaches.append(half_widths(points)[size:])
            own = np.array(sent)[t + acting], np.array(reaches)[t + acting]
            lateness = self.period.lateness @ largest_changes(*own)
            doubt = self.force_doubt(stage, points, lateness)
            terms = self.error_terms(stage, points, lateness, doubt)
            shapes = self.shapes(stage, points, terms, system.metric)
            steps.append(Step(stage, points, *own, doubt, terms, *shapes))
        return steps

    def slope(self, stage: Stage) -> Array:
        """What carries an error in z to the next state."""
        return stage.jacobian if self.bound.uses_mean_jacobian else stage.prior_jacobian
