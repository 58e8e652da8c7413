"""From readings to the start of a tube. `estimator.c` is the same, and is tested against this file.

Two filters run side by side. The observer has a fixed gain and the typical plant, and serves the
backup policy. The estimator has the learned model. Its error is the sum of a Gaussian part, from
the sensors' noise, and a bounded part, from all that the tube allows for and from rounding.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..model.force import Doubt
from .sets import half_widths, image, minkowski_sum, size_of, sum_norm, zonotope_shape
from .system import System
from .tube import Start, Step, Tube

# These three choose between bounds that all hold, so they affect only how tight the estimate is.
# The gain and the weights of the error's parts depend on each other, so each round refines both.
GAIN_ROUNDS = 3
# No part of the error counts for less than this share of the whole, so that the gain stays regular.
LEAST_SHARE = 1e-3
# The estimator restarts once its error is this many times the observer's. At 1 it would restart
# whenever the two are alike, and so never get better than the observer.
LOST = 2.0
# The model knows only what a force does over a whole period. One that changes steadily and keeps
# its sign is at no instant larger than this multiple of its mean.
PEAK_OVER_MEAN = 2.0


class Estimate(NamedTuple):
    """What is known at a tick. The first four fields are those of `Start`.

    Attributes:
        observed: The observer's state.
        gaussian: The ellipsoid that holds the Gaussian part of the estimate's error.
        bounded: The one that holds the rest.
        reading: The reading, moved to the tick. Entries without one are the observer's.
        transient: The ellipsoid that holds the part of the observer's error that dies away. It
            comes from the first reading and from late commands.
    """

    state: Array
    noise: Array
    previous_input: Array
    observed_noise: Array
    observed: Array
    gaussian: Array
    bounded: Array
    reading: Array
    transient: Array

    @property
    def start(self) -> Start:
        """Where this tick's tube begins."""
        return Start(*self[:4])

    def moved(self, change: Array) -> "Estimate":
        """The same, with x changed."""
        whole = np.pad(change, (0, len(self.state) - len(change)))
        return self._replace(
            state=self.state + whole, observed=self.observed + whole, reading=self.reading + change
        )

    def flat(self) -> Array:
        """All numbers in one row."""
        return np.concatenate(self, axis=None)

    @classmethod
    def from_flat(cls, system: System, numbers: Array) -> "Estimate":
        """The reverse of `flat`. It raises `ValueError` if they do not fit the system."""
        shapes = system.estimate_shapes
        parts = np.split(np.array(numbers), np.cumsum([np.prod(each) for each in shapes[:-1]]))
        return cls(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))


class Review(NamedTuple):
    """How a reading compares with what was expected.

    Attributes:
        norm: At most 1 if it lies in the model's tube.
        correction: What it added to the typical plant's prediction of x.
        sensitivity: That prediction's derivative in the family's parameters.
    """

    norm: float
    correction: Array
    sensitivity: Array


def known_from(system: System, observed: Array, previous_input: Array) -> Estimate:
    """An estimate that knows no more than the observer."""
    error, reading = system.noise_shape, observed[: system.prior.outputs]
    none = 0 * error
    return Estimate(observed, error, previous_input, error, observed, none, error, reading, none)


def first_estimate(system: System, measured: Array, age: float, held: Array) -> Estimate:
    """From one reading, under an input that has been `held`. What is not reported is at rest."""
    family, c = system.family, system.family.dynamics.continuous
    measured = system.turns.continued(measured, system.backup.home)
    state = system.augment(np.where(system.noise.source < 0, 0.0, measured), held)
    moved = np.zeros(len(state))
    moved[:c] = (
        age * family.dynamics.derivative(np.concatenate([state[:c], held, family.middle]))[0]
    )
    # Nothing says yet how good that guess is, so all of it is in doubt.
    transient = zonotope_shape(np.diag(moved), system.metric)
    if not system.noise.direct.all():
        # The observer's own bound is for when it has averaged many readings.
        transient = minkowski_sum(transient, _error_of_one_reading(system), system.metric)
    error = minkowski_sum(system.noise_shape, transient, system.metric)
    known = known_from(system, state + moved, held)
    return known._replace(noise=error, observed_noise=error, bounded=error, transient=transient)


def _error_of_one_reading(system: System) -> Array:
    """The ellipsoid that holds it, in the state that is made from that reading."""
    noise, entries = system.noise, np.eye(system.prior.outputs)[system.noise.reported]
    spread = np.array([system.augment(each, np.zeros(system.prior.inputs)) for each in entries]).T
    rounded = zonotope_shape(spread * noise.bounded, system.metric)
    return minkowski_sum(image(spread, np.diag(noise.gaussian)), rounded, system.metric)


def advance(
    tube: Tube,
    last: Estimate,
    applied: Array,
    measured: Array | None,
    age: float = 0.0,
    trusted: bool = True,
    readable: bool = False,
) -> tuple[Estimate, Review]:
    """One period on, and then the reading, if there is one.

    Args:
        tube: The model and its confidence.
        last: The estimate at the last tick.
        applied: The input that was sent then.
        measured: The reading.
        age: Seconds from the reading to the tick. Negative if it came just after.
        trusted: Whether the period went as the model assumes. If not, or if the reading is outside
            the tube, the estimator starts afresh from the observer.
        readable: Whether to use this code even where `estimator.c` is compiled.
    """
    if measured is not None:
        measured = tube.system.turns.continued(measured, last.observed)
    if tube.compiled and not readable:
        known, review = tube.compiled.advance(last, applied, measured, age, trusted)
        return Estimate(*known), Review(float(review[0]), *review[1:])
    system, metric = tube.system, tube.system.metric
    noise, n, s, m = system.noise, system.prior.outputs, system.prior.states, len(applied)
    stage, point = tube.stage(last.state, applied), np.concatenate([last.state, applied])
    step, slope = tube.steps(last.start, [stage])[0], tube.slope(stage)[:, :s]
    state, gaussian = stage.following, image(slope, last.gaussian)
    ahead = metric if measured is None else system.reading_metric
    error = tube.shapes(stage, step.points, step.terms, ahead)[0]
    bounded = minkowski_sum(image(slope, last.bounded), error, ahead)
    # The observer's own bound is for commands on time, since lateness acts only as they change.
    late = zonotope_shape(step.terms["command jitter"], ahead)
    transient = minkowski_sum(image(slope, last.transient), late, ahead)
    typical = system.family.dynamics.linearise(
        np.concatenate([last.observed, applied]), system.family.middle
    )
    observed, observed_noise, norm = typical.following, system.noise_shape, float("nan")
    reading = observed[:n].copy()

    if measured is not None:
        select, gain = np.eye(s)[noise.seen], system.observer.gain
        # A position without a velocity is compared at its own time, and the correction is carried
        # on to the tick. Otherwise its age would move the poles, even out of the unit circle.
        carry = np.zeros((s, s))
        carry[range(0, n, 2), range(1, n, 2)] = age * ~noise.direct[1::2]
        back, forth = np.eye(s) - carry, np.eye(s) + carry
        own = select @ metric @ select.T
        values, doubt = _at_the_tick(tube, last, step, measured, age)
        doubt = zonotope_shape(doubt, own)
        gaussian, bounded = image(back, gaussian), image(back, bounded)
        random = np.diag(noise.gaussian)
        rounded = minkowski_sum(zonotope_shape(np.diag(noise.bounded), own), doubt, own)
        expected = image(select, minkowski_sum(gaussian, bounded, metric))
        norm = sum_norm(values - select @ state, expected, minkowski_sum(random, rounded, own))
        observed = observed + forth @ gain @ (values - select @ (back @ observed + carry @ state))
        transient = image((np.eye(s) - gain @ select) @ back, transient)
        fresh = minkowski_sum(observed_noise, transient, metric)
        observed_noise = image(forth, minkowski_sum(fresh, image(gain, doubt), metric))
        transient = image(forth, transient)
        reading = observed[:n].copy()
        reading[noise.reported] = values
        rival = size_of(observed_noise, metric)
        lost = size_of(last.noise, metric) > LOST * rival
        # Nor can it do better if this one step leaves it more error than the observer has.
        lost |= not noise.direct.all() and size_of(error, ahead) > rival
        if trusted and norm <= 1 and system.learning.physics and not lost:
            gain, gaussian, bounded = _fuse(metric, select, gaussian, bounded, random, rounded)
            state = state + forth @ gain @ (values - select @ state)
            gaussian, bounded = image(forth, gaussian), image(forth, bounded)
        elif noise.direct.all():
            state, gaussian, bounded = observed, image(gain, random), image(gain, rounded)
            bounded[n:, n:] += fresh[n:, n:]
        else:
            state, gaussian, bounded = observed, 0 * gaussian, observed_noise
    previous = point[tube.dynamics.continuous :][:m]
    total = minkowski_sum(gaussian, bounded, metric)
    return (
        Estimate(
            state, total, previous, observed_noise, observed, gaussian, bounded, reading, transient
        ),
        Review(norm, (observed - typical.following)[:n], typical.sensitivity[:n]),
    )


def _at_the_tick(
    tube: Tube, last: Estimate, step: Step, measured: Array, age: float
) -> tuple[Array, Array]:
    """The reported entries, moved on by their age, and segments whose sum holds the error."""
    system, dynamics, bound, noise = tube.system, tube.dynamics, tube.bound, tube.system.noise
    c, m, n = dynamics.continuous, dynamics.inputs, dynamics.outputs
    values, stage = measured[noise.reported], step.stage
    if age == 0:
        return values, np.zeros((len(values), 1))
    state = stage.following[:c].copy()
    state[noise.seen] = values
    sent = np.append(last.previous_input, stage.point[c:]).reshape(-1, m)
    before, acting = sent[dynamics.acting_last :][:2]
    rate, slope = dynamics.derivative(np.concatenate([state, acting, stage.parameters]))
    # What is read is from before the move, and what is predicted is from after it.
    # The second order of the move is applied, and is in doubt by all of its size.
    bend = age * slope[:, :c] @ np.where(np.isin(range(c), noise.seen), rate, -rate) / 2
    # The process is not in `rate`, and is known only over a whole period.
    effect, local = tube.effect[:c], stage.local
    unknown = np.abs(effect @ local.mean) + np.pad(bound.constant, (0, c - n))
    unknown += np.abs(effect) @ (bound.beta * np.sqrt(local.variance + TINY))
    box = PEAK_OVER_MEAN * unknown / dynamics.period + np.abs(bend)
    box += np.abs(slope[:, :c]) @ half_widths(system.noise_shape)[:c]
    # The input before may still have acted when the reading was taken.
    share = np.clip((age - system.steady_time) / abs(age), 0.0, 1.0)
    forces = _forces_at_the_end(tube, step)
    products = tube.products.rate_ratio * tube.first_order(slope[:, c + m :], forces)
    products += tube.at_motion(tube.products.rate_parameters, stage)
    products += tube.at_motion(tube.products.lateness, stage) @ np.abs(before - acting) * share
    segments = np.hstack(
        [
            slope[:, c + m :] @ tube.generators(stage, forces),
            slope[:, c : c + m] * (before - acting) * share,
            tube.products.axes * products,
        ]
    )
    # A position without a velocity moves on with the one at the tick, which the caller answers for.
    direct = noise.direct[1::2]
    box[:n:2] = box[:n:2] * direct + abs(age) / 2 * box[1:n:2]
    segments[:n:2] += np.where(direct, age, -age)[:, None] / 2 * segments[1:n:2]
    doubt = np.hstack([np.diag(box[noise.seen]), segments[noise.seen]])
    return values + age * (rate + bend)[noise.seen], age * doubt


def _forces_at_the_end(tube: Tube, step: Step) -> Doubt:
    """A step's doubt is in its mean force. This is in the force at its last instant."""
    stage, (own, whole), c = step.stage, step.doubt, tube.dynamics.continuous
    moved = tube.system.family.reads[..., :c] @ (stage.following[:c] - stage.point[:c])
    wider = PEAK_OVER_MEAN * own + np.abs(stage.force.slopes * moved).sum(axis=1)
    wider = np.minimum(wider, tube.bound.band.reach + whole - own)
    return Doubt(wider, wider + whole - own)


def _fuse(
    metric: Array, select: Array, gaussian: Array, bounded: Array, random: Array, rounded: Array
) -> tuple[Array, Array, Array]:
    """The gain that leaves a small error, and that error's two parts. They hold for any gain.

    The error is a sum of three ellipsoids, whose sizes add up. Kalman's gain minimises a sum of
    squares, so each round weighs the parts by their last sizes.
    """
    sizes = np.ones(3)
    for _ in range(GAIN_ROUNDS):
        predicted = gaussian / sizes[0] + bounded / sizes[1]
        spread = image(select, predicted) + random / sizes[0] + rounded / sizes[2]
        spread += np.diag(1e-9 * spread.diagonal() + TINY)  # Exact sensors would make it singular.
        gain = np.linalg.solve(spread, select @ predicted).T
        kept = np.eye(len(gain)) - gain @ select
        parts = (
            image(kept, gaussian) + image(gain, random),
            image(kept, bounded),
            image(gain, rounded),
        )
        sizes = np.array([size_of(part, metric) for part in parts])
        sizes = sizes / sizes.sum() + LEAST_SHARE
    return gain, parts[0], minkowski_sum(parts[1], parts[2], metric)
