"""Fits the equations to positions alone, for the delay, the friction and the encoders' noise.

The change of slope at a reading is exactly the acceleration around it, weighed by a triangle. So a
delay shows even if it is shorter than a sample. What is left of that change has two causes: the
encoder's noise, and a white noise on the acceleration. Its covariance is a narrow band, and the fit
is by maximum likelihood, with the plant's parameters free so that they cannot pass for a flaw.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.optimize import minimize

from ...core.arrays import TINY, Array
from .declared import Declared
from .log import Log
from .stretches import FEWEST_ROWS, Stretches

#: The longest delay that is looked for, in periods. A plant file may declare five.
LONGEST_DELAY = 6
_ROUNDS = 7
# Sliding is certain beyond this many deviations of the velocity. Below, friction may be anything,
# and may stay so for long: this many times its size.
_SLIDING, _STUCK = 3.0, 10.0
# The deviation of the drives' gains, beyond what the parameters allow.
_GAIN = 0.1
# In standard errors, or in widths of a parameter's range from its middle.
_STRAIN = 3.0
_STEP = 1e-5
_PARTS = 16
# The degree of the polynomial that stands for a force which the equations lack.
_DEGREE = 3
# A row that says nothing gets this many times the variance of the largest other.
_VOID = 1e8


class Estimate(NamedTuple):
    """Values with their standard errors."""

    value: Array
    error: Array


class Motion:
    """The fit.

    `lags` says whether to look for a lag where the plant file declares none, and `forces` whether
    for a force on each joint that follows its position.
    """

    def __init__(
        self, declared: Declared, logs: list[Log], lags: bool = False, forces: bool = False
    ) -> None:
        self._driven, equations = declared.joints.driven, declared.equations
        self._rate: Callable[[list[Array]], Array] = equations.rate
        self._period, m = declared.period, len(declared.inputs)
        self.data = data = Stretches(logs, declared, LONGEST_DELAY * self._period)
        joints, ranges = data.positions.shape[1], declared.lags
        free = lags & (ranges[:, 1] == 0) & data.commanded
        self._travel = np.percentile(data.positions, [0, 100], axis=0) if data.usable else None
        scales = np.abs(data.kinks / data.widths[:, None])[~data.void].max(axis=0, initial=0.0)
        scales[self._driven] = declared.spans / 2
        #: Per joint, the largest force, or the largest acceleration if it has no input.
        self.scales = scales
        # The prior of each unknown. The offsets stand for a tilted base or a biased encoder.
        priors = {
            "delay": ([declared.delay * data.commanded], [1e3 * data.commanded]),
            "lag": (
                data.commanded * (ranges.mean(axis=1) + free * self._period / 4),
                data.commanded * (np.ptp(ranges, axis=1) / 2 + free * 2 * self._period),
            ),
            "friction": (np.zeros(m), declared.spans),
            "gain": (np.ones(m), np.full(m, _GAIN)),
            "offset": (np.zeros(joints), np.ones(joints)),
            "force": (np.zeros(joints * _DEGREE), forces * scales.repeat(_DEGREE)),
            "parameters": (
                (equations.lower + equations.upper) / 2,
                equations.upper - equations.lower,
            ),
        }
        ends = np.cumsum([0, *(len(mean) for mean, _ in priors.values())])
        self._part = {name: slice(*ends[k : k + 2]) for k, name in enumerate(priors)}
        self._mean, self._spread = (
            np.concatenate(each) for each in zip(*priors.values(), strict=True)
        )
        self._values, self._errors = self._mean.copy(), np.full(len(self._mean), np.inf)
        self.positions, self.directions = data.positions, np.zeros((len(data.widths), m))
        #: Per row and input, whether the joint may have been stuck.
        self.unsure = np.zeros((len(data.widths), m), dtype=bool)
        #: Per joint, the logarithms of the encoder's variance and of the acceleration's density.
        self._noises = np.zeros((joints, 2))
        #: Minus the log likelihood; infinite if there is no fit.
        self.misfit = np.inf
        if data.usable:
            try:
                with np.errstate(all="ignore"):
                    self._fit()
            except np.linalg.LinAlgError:  # The equations are not finite where the rig went.
                self._errors[:], self.misfit = np.inf, np.inf

    def __getitem__(self, name: str) -> Estimate:
        """`delay`, `lag`, `friction` or `force`."""
        return Estimate(self._values[self._part[name]], self._errors[self._part[name]])

    @property
    def strained(self) -> bool:
        """Whether no plant near the declared ranges answers its inputs as the rig did."""
        inputs = self.data.inputs(self["delay"].value[0], self["lag"].value)
        changes = inputs - inputs[~self.data.void].mean(axis=0)
        effect = self._stacked((self._gains * changes[:, None]).sum(axis=2))
        missed = abs(effect @ self._stacked(self._residuals(self._values)))
        # More than half of the inputs' effect is missed, and that is no chance.
        if missed > max(effect @ effect / 2, _STRAIN * np.linalg.norm(effect)):
            return True
        # A fit explains a reversed drive by half a swing of delay, or by friction that pushes.
        if self["delay"].value[0] > LONGEST_DELAY * self._period:
            return True
        if (self["friction"].value < -_GAIN * self._spread[self._part["friction"]]).any():
            return True
        beyond = np.abs(self._values - self._mean) > _STRAIN * self._spread
        return bool(beyond[self._part["gain"]].any() or beyond[self._part["parameters"]].any())

    def acceleration(self, values: Array, state: Array, inputs: Array, directions: Array) -> Array:
        """For each row of states and commanded inputs, by the equations with these unknowns."""
        gain, friction, offset, parameters = (
            values[self._part[name]] for name in ("gain", "friction", "offset", "parameters")
        )
        lacking = self._lacking(values, state[:, ::2])
        acting = gain * (inputs - friction * directions) + lacking[:, self._driven]
        lacking[:, self._driven] = 0.0
        rates = self._rate([*state.T, *acting.T, *parameters])[1::2].T
        return np.nan_to_num(rates + offset + lacking)

    def _lacking(self, values: Array, positions: Array) -> Array:
        """Per row and joint, the force that the equations lack, or else the acceleration."""
        weights = values[self._part["force"]].reshape(-1, _DEGREE)
        if self._travel is None or not weights.any():
            return np.zeros(positions.shape)
        lowest, highest = self._travel
        places = ((2 * positions - lowest - highest) / (highest - lowest + TINY)).clip(-1, 1)
        return np.asarray((chebvander(places, _DEGREE)[..., 1:] * weights).sum(axis=-1))

    @property
    def lacking(self) -> Estimate:
        """Per joint, the largest force that the equations lack, and about its standard error."""
        sizes = np.abs(self._lacking(self._values, self.positions)).max(axis=0)
        errors = self["force"].error.reshape(-1, _DEGREE)
        return Estimate(sizes, np.linalg.norm(errors, axis=1))

    def _residuals(self, values: Array, shift: Array | float = 0.0) -> Array:
        data, (delay, lag) = self.data, (values[self._part[name]] for name in ("delay", "lag"))
        state, inputs = data.states(self.positions), data.inputs(delay[0], lag) + shift
        change = data.widths[:, None] * self.acceleration(values, state, inputs, self.directions)
        return np.where(data.void[:, None], 0.0, data.kinks - change)

    def _fit(self) -> None:
        self._find_gains()
        self._fit_noises(first=True)
        for k in range(_ROUNDS):
            if k < 2 and self.data.commanded:
                self._scan_delays()
            self._improve()
            self._fit_noises()
            self._smooth()
            self._find_gains()
        self._improve()
        self.misfit = sum(self._fit_noises())

    def _find_gains(self) -> None:
        """Per row, joint and input, what a unit of input does to the change of slope."""
        base, eye = self._residuals(self._values), np.eye(self.directions.shape[1])
        self._gains = np.stack([base - self._residuals(self._values, row) for row in eye], axis=2)

    def _factor(self, joint: int, noises: Array, jitter: float = 0.0) -> Array:
        """The Cholesky factor of the covariance of one joint's residuals, in banded form."""
        data, gains = self.data, self._gains[:, joint]
        stuck = (_STUCK * gains * self["friction"].value * self.unsure) ** 2
        impulses = np.exp(noises[1]) * data.steps
        if jitter:
            per_second = np.pad(gains / data.widths[:, None], ((0, 1), (0, 0)), "edge")
            switched = data.switches(self["delay"].value[0])
            impulses = impulses + (jitter * (per_second * switched).sum(axis=1)) ** 2
        bands = np.exp(noises[0]) * data.noise_bands
        bands[0] += (impulses[:-1] + impulses[1:]) / 3 + stuck.sum(axis=1)
        bands[1] += impulses[1:] / 6
        bands[0, data.void] = _VOID * bands[0].max()
        return np.asarray(cholesky_banded(bands, lower=True, check_finite=False))

    @staticmethod
    def _whiten(factor: Array, columns: Array) -> Array:
        return np.asarray(solve_banded((2, 0), factor, columns, check_finite=False))

    def _cost(self, joint: int, residuals: Array, noises: Array, jitter: float = 0.0) -> float:
        """Minus the log likelihood."""
        try:
            factor = self._factor(joint, noises, jitter)
        except np.linalg.LinAlgError:
            return np.inf
        white = self._whiten(factor, residuals[:, joint])
        return float(white @ white / 2 + np.log(factor[0, ~self.data.void]).sum())

    def _fit_noises(self, first: bool = False, jitter: float = 0.0) -> list[float]:
        residuals, usual, costs = self._residuals(self._values), np.median(self.data.steps), []
        for joint, start in enumerate(self._noises):
            size = np.mean(residuals[:, joint] ** 2) + 1e-18
            # Either cause alone would have this variance. Neither can be far below without harm.
            most = np.log([size * usual**2, 10 * size / usual])
            start = np.clip(most - [2, 5] if first else start, most - [14, 20], most - 1)
            found = minimize(
                lambda noises, joint=joint: self._cost(joint, residuals, noises, jitter),
                start,
                method="Nelder-Mead",
                bounds=list(zip(most - [14, 20], most, strict=True)),
                options={"initial_simplex": start + np.eye(3, 2), "xatol": 0.03, "fatol": 0.1},
            )
            self._noises[joint] = found.x
            costs.append(found.fun)
        self._factors = [self._factor(*each, jitter) for each in enumerate(self._noises)]
        return costs

    def _stacked(self, columns: Array) -> Array:
        """Whitened, from (rows, joints, ...) to one joint's rows after the other's."""
        return np.concatenate([self._whiten(f, columns[:, k]) for k, f in enumerate(self._factors)])

    def _linearise(self, free: Array) -> tuple[Array, Array]:
        """Whitened residuals and their slopes, with the prior's rows below, in prior deviations."""
        base, scales = self._residuals(self._values), np.minimum(self._spread, 1.0) * _STEP
        scales[self._part["delay"]] = scales[self._part["lag"]] = 1e-3 * self._period
        steps = np.diag(scales)[free]
        slopes = np.stack([base - self._residuals(self._values + step) for step in steps], axis=2)
        slopes = self._stacked(slopes) * (self._spread / np.where(free, scales, 1))[free]
        prior = (self._mean - self._values)[free] / self._spread[free]
        return np.append(self._stacked(base), prior), np.vstack([slopes, np.eye(free.sum())])

    def _scan_delays(self) -> None:
        """The likelihood has many minima in the delay, so try them all, with the rest refitted."""
        free = self._spread > 0
        free[self._part["delay"]] = free[self._part["lag"]] = False
        basis, costs = np.linalg.qr(self._linearise(free)[1])[0], []
        delays = np.arange(0, LONGEST_DELAY, 0.25) * self._period
        for delay in delays:
            self._values[self._part["delay"]] = delay
            white = np.pad(self._stacked(self._residuals(self._values)), (0, free.sum()))
            costs.append(white @ white - np.sum((white @ basis) ** 2))
        self._values[self._part["delay"]] = delays[np.argmin(costs)]

    def _improve(self) -> None:
        """One Gauss-Newton step, shortened until it helps."""
        free = self._spread > 0
        white, slopes = self._linearise(free)
        inverse = np.linalg.pinv(slopes)
        self._errors[free] = self._standard_errors(inverse, white) * self._spread[free]
        for share in 0.5 ** np.arange(6):
            values = self._values.copy()
            values[free] += share * (inverse @ white) * self._spread[free]
            values[self._part["lag"]] = np.maximum(values[self._part["lag"]], 0)
            after = self._stacked(self._residuals(values))
            prior = (self._mean - values)[free] / self._spread[free]
            if after @ after + prior @ prior < white @ white:
                self._values = values
                return

    def _standard_errors(self, inverse: Array, white: Array) -> Array:
        """A real rig's residuals are not independent, so see too how its parts disagree."""
        rows = len(self.data.widths)
        pulls = (inverse * white)[:, : rows * len(self._noises)].reshape(len(inverse), -1, rows)
        parts = np.array([part.sum(axis=(1, 2)) for part in np.array_split(pulls, _PARTS, axis=2)])
        return np.maximum(np.linalg.norm(inverse, axis=1), _PARTS**0.5 * parts.std(axis=0, ddof=1))

    def _smooth(self) -> None:
        """Take the likeliest noise off the positions, and see where each joint surely slides."""
        data, residuals = self.data, self._residuals(self._values)
        weights = [
            cho_solve_banded((f, True), residuals[:, k]) for k, f in enumerate(self._factors)
        ]
        variance, density = np.exp(self._noises.T)
        self.positions = data.positions - variance * data.to_readings(np.column_stack(weights))
        # The steady error of a smoothed velocity, under noise on the position and the acceleration.
        deviation = (density**3 * variance * np.median(data.steps) / 64) ** (1 / 8)
        driven = self._driven
        slopes = (np.diff(self.positions, axis=0) / data.steps[:, None])[:, driven]
        signs = np.sign(slopes) * (np.abs(slopes) > _SLIDING * deviation[driven])
        self.directions = (signs[:-1] + signs[1:]) / 2
        self.unsure = np.abs(self.directions) < 1

    def position_noise(self) -> Estimate:
        """Each encoder's deviation, with its steps. The error is infinite if it does not show."""
        residuals, errors = self._residuals(self._values), []
        for joint, noises in enumerate(self._noises):
            costs = [
                self._cost(joint, residuals, np.add(noises, [step, 0])) for step in (-0.2, 0, 0.2)
            ]
            curvature = (costs[0] - 2 * costs[1] + costs[2]) / 0.2**2
            errors.append(0.5 / np.sqrt(curvature) if curvature > 0 else np.inf)
        deviation = np.exp(self._noises[:, 0] / 2)
        return Estimate(deviation, deviation * errors)

    def velocity_residuals(self) -> Array:
        """Per interval and joint, the reported change of velocity less the predicted, or NaN."""
        data, sure = self.data, ~(self.data.void | self.unsure.any(axis=1))
        state = data.states(self.positions)
        inputs = data.inputs_between(self["delay"].value[0], self["lag"].value)[1:-1]
        middle = (state[:-1] + state[1:]) / 2
        predicted = self.acceleration(self._values, middle, inputs, self.directions[1:])
        if sure.sum() < 2 * FEWEST_ROWS:  # At rest there is no change to predict.
            sure, predicted = ~data.void, 0 * predicted
        missed = np.diff(data.velocities[1:-1], axis=0) - data.steps[1:-1, None] * predicted
        return np.where((sure[:-1] & sure[1:])[:, None], missed, np.nan)

    def scatter(self, candidates: Array) -> Array:
        """Minus the log likelihood of each deviation of the time at which a command acts."""
        kept = self._noises.copy(), self._factors
        with np.errstate(all="ignore"):
            costs = [sum(self._fit_noises(jitter=each)) for each in candidates]
        self._noises, self._factors = kept
        return np.array(costs)
