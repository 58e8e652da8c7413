"""What a reading says about the state, and the observer that depends on nothing learned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..arrays import TINY, Array
from ..model.family import Family
from ..riccati import solve_riccati
from .sets import minkowski_sum, zonotope_shape

# The chance that one Gaussian error leaves its ellipsoid.
NOISE_RISK = 1e-4
# The observer's error is sampled on so many plants for so many steps. Each jumps to another point
# with this chance in a step, since a change of input is what shows a wrong parameter.
_PLANTS, _STEPS, _JUMP_CHANCE = 300, 60, 0.2
_REWEIGHTINGS = 15
# Its bound is this multiple of the largest that was met, since samples miss the true largest.
_HEADROOM = 1.1
# No declared range covers every effect, so the observer expects this share of each input as well.
_UNDECLARED = 0.01


@dataclass(frozen=True, eq=False)
class Noise:
    """A reading has one entry per physical state. Its error is Gaussian, plus a bounded part.

    Attributes:
        deviation: The Gaussian error of each entry.
        bias: The bound on the error of a velocity that is a difference of positions.
        resolution: The step that an entry is rounded to, or 0.
        source: The coordinate of s that an entry shows, or -1 if nothing is reported there.
        exact_states: The paper's setting: planning sees the truth, and only targets are noisy.
    """

    deviation: Array
    bias: Array
    resolution: Array
    source: Array
    exact_states: bool = False

    @cached_property
    def reported(self) -> Array:
        """The entries of a reading that count."""
        return np.flatnonzero(self.source >= 0)

    @cached_property
    def seen(self) -> Array:
        """The coordinates of s that they show."""
        return np.asarray(self.source[self.reported])

    @cached_property
    def direct(self) -> Array:
        """Which entries show the physical state itself."""
        return np.asarray(self.source == np.arange(len(self.source)))

    @cached_property
    def gaussian(self) -> Array:
        """The diagonal of the ellipsoid that holds the Gaussian error of the reported entries."""
        shape = chdtri(len(self.source), NOISE_RISK) * self.deviation[self.reported] ** 2
        return np.asarray(shape * (not self.exact_states))

    @cached_property
    def bounded(self) -> Array:
        """The half-widths of their bounded error."""
        return np.asarray(
            (self.bias + self.resolution / 2)[self.reported] * (not self.exact_states)
        )

    @cached_property
    def variance(self) -> Array:
        """The whole error of each entry as a variance, for fits and for filter gains."""
        return np.asarray(self.deviation**2 + self.bias**2 / 3 + self.resolution**2 / 12)


@dataclass(frozen=True, eq=False)
class Observer:
    """observed = predicted + gain (reading - predicted[seen]), with the typical plant predicting.

    Where the whole state is reported, the observed state is the reading.

    Attributes:
        gain: (states, reported entries).
        error: The ellipsoid around the observed state that holds the true one.
    """

    gain: Array
    error: Array

    @classmethod
    def design(cls, family: Family, noise: Noise, points: Array) -> "Observer":
        """Kalman's gain for the family's errors at some points z, the first being the setpoint."""
        dynamics = family.dynamics
        c, s = dynamics.continuous, dynamics.states
        typical, select = dynamics.linearise(points, family.middle), np.eye(c)[noise.seen]
        a, effects = typical.jacobian[0, :c, :c], typical.sensitivity[:, :c]
        radius = family.radius.copy()
        radius[family.forces] += _UNDECLARED * np.ptp(points[:, s:], axis=0)
        spread = np.einsum("kip,kjp->ij", effects * radius, effects * radius) / len(points)
        # Both floors keep the Riccati equation regular. Any gain is sound, as its error is sampled.
        spread += np.diag(1e-6 * spread.diagonal() + TINY)
        sensors = np.diag(noise.variance[noise.reported] + 1e-4 * spread.diagonal()[noise.seen])
        gain = select.T
        if not noise.direct.all():
            unit = spread.diagonal().max()
            value = solve_riccati(a.T, select.T, spread / unit, sensors / unit) * unit
            gain = np.linalg.solve(select @ value @ select.T + sensors, select @ value).T
        unbounded = cls(np.pad(gain, ((0, s - c), (0, 0))), np.zeros(0))
        return unbounded.among(family, family.middle, noise, points)

    def among(self, family: Family, typical: Array, noise: Noise, points: Array) -> "Observer":
        """With the error that it has on a family, if it predicts with the `typical` parameters.

        That is what the linearised observer meets on plants at the corners of the ranges that jump
        between some points z. Of a directly read state it is the noise's ellipsoid.
        """
        dynamics, rng = family.dynamics, np.random.default_rng(0)
        n, c, s = dynamics.outputs, dynamics.continuous, dynamics.states
        step, select, gain = (
            dynamics.linearise(points, typical),
            np.eye(c)[noise.seen],
            self.gain[:c],
        )
        a, effects = step.jacobian[0, :c, :c], step.sensitivity[:, :c]
        # Once an input has been held for a step or two, what lags has caught up with it.
        held = np.hstack([points[:, :n], points[:, s:]])[:, family.held]
        settled = dynamics.linearise(held, typical).sensitivity[:, :c]
        error, errors = np.zeros((_PLANTS, c)), []
        plants, where = family.sample_corners(rng, _PLANTS) - typical, np.zeros(_PLANTS, int)
        for _ in range(_STEPS):
            jumps = rng.random(_PLANTS) < _JUMP_CHANCE
            where = np.where(jumps, rng.integers(len(points), size=_PLANTS), where)
            plants[jumps] *= np.where(family.varies, rng.choice([-1, 1], plants[jumps].shape), 1)
            acting = np.where(jumps[:, None, None], effects[where], settled[where])
            error = error @ a.T + (acting @ plants[:, :, None])[:, :, 0]
            wrong = noise.deviation[noise.reported] * rng.standard_normal((_PLANTS, len(select)))
            wrong += noise.bounded * rng.choice([-1, 1], wrong.shape)
            error = error - (error @ select.T + wrong) @ gain.T
            errors.append(error)
        shape, hidden = np.zeros((s, s)), slice(n * bool(noise.direct.all()), c)
        shape[hidden, hidden] = _around(np.vstack(errors)[:, hidden])
        if noise.direct.all():
            own = np.diag(1 / (noise.gaussian + noise.bounded**2 + TINY))
            rounded = zonotope_shape(np.diag(noise.bounded), own)
            shape[:n, :n] = minkowski_sum(np.diag(noise.gaussian), rounded, own)
        return Observer(self.gain, shape)


def _around(errors: Array) -> Array:
    """A small ellipsoid that holds all errors, by weighing the outermost more and more."""
    weights = np.full(len(errors), 1 / len(errors))
    for _ in range(_REWEIGHTINGS):
        shape = (errors.T * weights) @ errors
        shape += np.diag(1e-6 * shape.diagonal() + TINY)
        norms = (errors @ np.linalg.inv(shape) * errors).sum(axis=1)
        weights = weights * (norms + TINY) / (weights @ norms + TINY)
    return np.asarray(_HEADROOM**2 * norms.max() * shape)
