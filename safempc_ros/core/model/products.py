"""What uncertain parameters do beyond their first-order effect: their products with everything.

The bounds are sampled for one model's own set of parameters, so they shrink as it learns, and know
which parameters err together. Like those of `remainder.py`, they are not a proof.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..arrays import TINY, Array
from .family import Family
from .period import Period
from .prior import Prior
from .remainder import MARGIN, RESTING, Domain

# The multiples of the first-order effect that are tried as a bound on what follows it.
_RATIOS = np.append(0.0, np.geomspace(1e-3, 4, 30))
# Of the bounds that hold, those are chosen that are tightest at about this much motion.
_TYPICAL_MOTION = 0.3
# A late input differs from the one before by at least this share of its range.
_LEAST_CHANGE = 0.02
# Tilts are kept down to this share of the largest. Each takes time in every step of a tube.
_LEAST_TILT, _MOST_TILTS = 0.05, 6


class Weights(NamedTuple):
    """What the bounds should be tight for. They hold with any weights.

    Attributes:
        metric: Weighs directions of the continuous state.
        errors: A typical error of each coordinate of z at the start of a tube.
    """

    metric: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Products:
    """A bound "on" something is a `Domain.cover`: its size at rest, and what motion adds.

    F is the next continuous state. Errors of mass move it in few directions, which a box along the
    states would waste, so the bounds on F are along `axes`. The last three are along the states.

    Attributes:
        axes: A direction of the continuous state in each column, of length 1 in the metric.
        to_axes: The inverse of `axes`.
        ratio: With `parameters`: F's change beyond first order is at most ratio w + parameters,
            where w is the half-width of the first order.
        rate_ratio: With `rate_parameters`, the same for the state's rate at the step's end.
        tilts: How dF/dz changes with each generator at rest, along the states.
        main: The generators whose tilts matter most. `slopes` stands for the others too.
        slopes: On the rest of the change of dF/dz, per coordinate of z.
        lateness: On what `Prior.to_lateness_of` misses, per second and unit of each input's change.
        kick: On what `Period.kicks` misses at a step's end, per unit of each input's change.
        bulge: On the change of `Period.bulges` under a held input, beyond half of w.
        bulge_by_change: On its further change per unit of each input's change.
    """

    axes: Array
    to_axes: Array
    ratio: Array
    parameters: Array
    rate_ratio: Array
    rate_parameters: Array
    tilts: Array
    main: Array
    slopes: Array
    lateness: Array
    kick: Array
    bulge: Array
    bulge_by_change: Array

    @classmethod
    def sample(
        cls,
        family: Family,
        prior: Prior,
        period: Period,
        domain: Domain,
        weights: Weights,
        centre: Array,
        generators: Array,
        narrows: bool = False,
    ) -> "Products":
        """For the parameters centre + generators v, with every |v_i| <= 1.

        With `narrows`, also for any shorter generators of the unknown forces.
        """
        with np.errstate(all="ignore"):
            samples = _Samples(family, period, domain, centre, generators, narrows)
            axes = samples.best_axes(weights)
            to_axes = np.linalg.inv(axes)
            return cls(
                axes,
                to_axes,
                *samples.of_parameters(to_axes),
                *samples.of_rate(to_axes),
                *samples.of_slopes(to_axes, weights.errors),
                *samples.of_changes(prior, to_axes),
            )


class _Samples:
    """Points at rest, gentle ones and wild ones, each with a plant from the set of parameters."""

    def __init__(
        self,
        family: Family,
        period: Period,
        domain: Domain,
        centre: Array,
        generators: Array,
        narrows: bool,
    ) -> None:
        self._period, self._domain, self._centre = period, domain, centre
        rng = self._rng = np.random.default_rng(0)
        self._points = domain.sample_graded(rng)
        self._typical = domain.motion(self._points) <= 2 * _TYPICAL_MOTION
        dynamics, c = period.dynamics, period.dynamics.continuous
        nominal = dynamics.linearise(self._points, centre)
        lengths = np.ones((len(self._points), len(centre)))
        if narrows:
            lengths[:, family.unknown] = rng.uniform(-0.5, 1.5, (len(lengths), 1)).clip(0, 1)
        self._generators = generators * lengths[:, None]
        self._effects = nominal.sensitivity[:, :c] @ self._generators
        directions = lengths * self._directions(self._effects)
        self._moves, self._plants = _within_ranges(family, centre, generators, directions)
        true = dynamics.linearise(self._points, self._plants)
        first_order = np.einsum("kip,kp->ki", nominal.sensitivity, self._plants - centre)
        self._left = (true.following - nominal.following - first_order)[:, :c]
        self._ends = nominal.following[:, :c], true.following[:, :c]
        self._tilts = (true.jacobian - nominal.jacobian)[:, :c]

    def _directions(self, effects: Array) -> Array:
        """The v of each plant: a corner that moves one state furthest, any corner, or neither."""
        count, rng = len(effects), self._rng
        anywhere = 2 * rng.random((count, effects.shape[2])) - 1
        moved = effects[np.arange(count), (effects.shape[1] * rng.random(count)).astype(int)]
        furthest = np.sign(np.where(moved == 0, anywhere, moved * anywhere[:, :1]))
        kind = rng.random((count, 1))
        return np.select([kind < 0.4, kind < 0.9], [furthest, np.sign(anywhere)], anywhere)

    def best_axes(self, weights: Weights) -> Array:
        """The directions in which the plants' slopes differ most, or else each joint's own."""
        dynamics, metric = self._period.dynamics, weights.metric
        tilts = self._tilts * (self._domain.upper - self._domain.lower)
        spread = metric @ np.einsum("kia,kja->ij", tilts, tilts) @ metric
        # Equations that overflow have no bounds along any axes.
        principal = eigh(spread if np.isfinite(spread).all() else metric, metric)[1]
        # A change of velocity that builds up over the period moves the position too.
        own, positions = np.eye(len(metric)), np.arange(0, dynamics.outputs, 2)
        own[positions, positions + 1] = dynamics.period / 2
        own /= np.sqrt((own * (metric @ own)).sum(axis=0))

        def size(axes: Array) -> float:
            to_axes = np.linalg.inv(axes)
            ratio, parameters = self.of_parameters(to_axes)
            widths = np.abs(to_axes @ self._effects[self._typical]).sum(axis=2).mean(axis=0)
            covers = parameters + self.of_slopes(to_axes, weights.errors)[2] @ weights.errors
            return float((ratio * widths + covers[0] + _TYPICAL_MOTION * covers[1]).sum())

        return np.asarray(min(principal, own, key=size))

    def of_parameters(self, to_axes: Array) -> tuple[Array, Array]:
        """`ratio` and `parameters`."""
        return self._beyond(self._left @ to_axes.T, to_axes @ self._effects)

    def of_rate(self, to_axes: Array) -> tuple[Array, Array]:
        """`rate_ratio` and `rate_parameters`."""
        dynamics, (_, reached) = self._period.dynamics, self._ends
        c, m = dynamics.continuous, dynamics.inputs
        pairs = np.hstack([reached, self._points[:, c + m * dynamics.acting_last :][:, :m]])
        centres = np.broadcast_to(self._centre, self._plants.shape)
        nominal, slope = dynamics.derivative(np.hstack([pairs, centres]))
        true, slope = dynamics.derivative(np.hstack([pairs, self._plants]))[0], slope[:, :, c + m :]
        left = true - nominal - np.einsum("kip,kp->ki", slope, self._plants - centres)
        return self._beyond(left @ to_axes.T, to_axes @ slope @ self._generators)

    def _beyond(self, missed: Array, effects: Array) -> tuple[Array, Array]:
        """A ratio and a cover that bound what the generators' first-order `effects` missed."""
        points, left, widths = self._points, np.abs(missed), np.abs(effects).sum(axis=2)
        # An error of mass scales the other errors, so most of this follows their width.
        covers = self._domain.cover(left[:, None] - _RATIOS[:, None] * widths[:, None], points)
        typical = widths[self._typical].mean(axis=0)
        sizes = covers[0] + _TYPICAL_MOTION * covers[1] + MARGIN * np.outer(_RATIOS, typical)
        best = sizes.argmin(axis=0)
        return MARGIN * _RATIOS[best], covers[:, best, np.arange(len(best))]

    def of_slopes(self, to_axes: Array, errors: Array) -> tuple[Array, Array, Array]:
        """`tilts`, `main` and `slopes`. Unlike a box, a tilt knows which errors of z cancel."""
        resting, errors = slice(RESTING), errors.copy()
        errors[: len(to_axes)] += np.abs(self._effects[resting]).sum(axis=2).mean(axis=0)
        tilts = np.tensordot(np.linalg.pinv(self._moves[resting]), self._tilts[resting], 1)
        sizes = np.linalg.norm(to_axes @ tilts * errors, axis=(1, 2))
        main = np.argsort(-sizes)[:_MOST_TILTS]
        main = main[sizes[main] > _LEAST_TILT * sizes.max() + TINY]
        left = self._tilts - np.tensordot(self._moves[:, main], tilts[main], 1)
        return tilts, main, self._domain.cover(np.abs(to_axes @ left), self._points)

    def of_changes(self, prior: Prior, to_axes: Array) -> tuple[Array, Array, Array, Array]:
        """`lateness`, `kick`, `bulge` and `bulge_by_change`. One input changes in each sample."""
        period, dynamics, plants = self._period, self._period.dynamics, self._plants
        n, c, m = dynamics.outputs, dynamics.continuous, dynamics.inputs
        steady, inputs = self._points.copy(), self._points[:, c : c + m]
        steady[:, c:] = np.tile(inputs, dynamics.queued + 1)
        chosen = np.eye(m)[np.arange(len(inputs)) % m]
        changes = chosen * self._changes(inputs)
        sizes, earlier = np.abs(changes).sum(axis=1)[:, None, None], inputs + changes

        def per_change(errors: Array, points: Array) -> Array:
            return self._domain.cover(errors[:, :, None] * chosen[:, None] / sizes, points)

        def bulge_errors(points: Array, previous: Array) -> Array:
            true, nominal = (period.bulges(points, previous, p) for p in (plants, self._centre))
            return np.asarray(true - nominal)

        def effects(points: Array) -> Array:
            jacobian = dynamics.linearise(points, self._centre).jacobian
            return np.einsum("kiu,ku->ki", prior.input_effect(jacobian), changes)

        unchanged = bulge_errors(steady, inputs)
        widths = np.abs(self._effects[:, :n]).sum(axis=2)
        bulge = self._domain.cover(np.abs(unchanged).max(axis=1) - widths / 2, steady)
        lateness, by_change = np.zeros((2, c, m)), np.zeros((2, n, m))
        to_lateness = prior.to_lateness_of(period.jitter)
        for switch in np.flatnonzero(period.lateness):
            # The change is from the previous input to the oldest, or from that to the next.
            points = steady.copy()
            points[:, c : c + m] += switch * changes
            errors = np.abs(bulge_errors(points, earlier) - unchanged).max(axis=1)
            by_change = np.maximum(by_change, per_change(errors, points))
            effect = effects(points)
            for seconds in period.lateness[switch] * np.array([0.5, 1.0]):
                timing = period.timing(*seconds * np.eye(2)[switch])
                moved = self._moved_by(timing, points, earlier)
                moved -= self._moved_by(timing, steady, inputs)  # Only the integrator's own error.
                errors = np.abs((moved / seconds - effect @ to_lateness.T) @ to_axes.T)
                lateness = np.maximum(lateness, per_change(errors, points))
        expected, reached = self._ends
        kicked = period.overdue(reached, earlier, plants) - period.overdue(reached, inputs, plants)
        kicked -= np.einsum("kiu,ku->ki", period.kicks(expected, inputs, self._centre), changes)
        kick = per_change(np.abs(kicked), self._points)
        return lateness, kick, bulge, by_change

    def _changes(self, inputs: Array) -> Array:
        """To other inputs within their bounds, many of them on one, and none very near."""
        lower, upper = (
            each[-inputs.shape[1] :] for each in (self._domain.lower, self._domain.upper)
        )
        shares = np.clip(1.4 * self._rng.random(inputs.shape) - 0.2, 0, 1)
        changes, least = lower + shares * (upper - lower) - inputs, _LEAST_CHANGE * (upper - lower)
        inwards = np.where(inputs < (lower + upper) / 2, least, -least)
        return np.where(np.abs(changes) < least, inwards, changes)

    def _moved_by(self, timing: Array, points: Array, previous: Array) -> Array:
        """How far from its end on time a timing leaves each plant."""
        period = self._period
        late, on_time = (
            period.way(points, previous, self._plants, each)[:, -1]
            for each in (timing, period.timings[0])
        )
        return np.asarray(late - on_time)


def _within_ranges(
    family: Family, centre: Array, generators: Array, directions: Array
) -> tuple[Array, Array]:
    """Each v and its plant, cut short of the declared ranges, beyond which a mass may be 0.

    Generator p begins at parameter p. Each is shortened as a whole, so that parameters that err
    together still do.
    """
    lower, upper = np.minimum(family.lower, centre), np.maximum(family.upper, centre)
    lower[family.physical.stop :], upper[family.physical.stop :] = -np.inf, np.inf
    lengths = generators.diagonal()
    moves = np.clip(directions * lengths, lower - centre, upper - centre)
    shares = moves / np.where(lengths == 0, 1.0, lengths)
    return shares, np.clip(centre + shares @ generators.T, lower, upper)
