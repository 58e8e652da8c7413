"""The built-in simulator: the plant file's equations with its true parameters and flaws."""

import math
from collections import deque

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.expression import Buffered, runge_kutta
from .loader import Plant

# Seconds per call of the integrator: without flaws, and where friction or a filter acts.
_LONGEST_CALL, _FINE_CALL = 0.01, 0.001
# Friction at rest over that in motion, and the speed below which a joint is at rest.
BREAKAWAY, _CREEP = 1.3, 1e-3


class Simulator:
    """Integrates the true plant, with commands acting after the declared delay.

    `state` and `parameters` may be changed between steps, for a push or a new payload.

    Attributes:
        friction: Per input, the dry friction in motion.
        lags: Per input, the actuator's time constant, or 0.
    """

    def __init__(self, plant: Plant, seed: int = 0) -> None:
        self.system, self._joints, self._seed = plant.system, plant.settings.joints, seed
        self.parameters = dict(zip(plant.equations.names, plant.truth.tolist(), strict=True))
        self.friction, self.lags, self.bias = plant.flaws.dry_friction / BREAKAWAY, *plant.flaws[1:]
        document = plant.settings.document
        self._filters = np.array([joint["velocity_filter"] or 0.0 for joint in document["joints"]])
        self._jitter = document["timing"]["jitter"] or 0.0
        self._flawed = self.friction.any() or self.lags.any() or self._filters.any()
        self._longest = min(
            _FINE_CALL if self._flawed else _LONGEST_CALL, 2 * self.system.family.dynamics.substep
        )
        self._flow = Buffered(self._flow_function(plant))
        self.time, self._resets = 0.0, 0
        self.reset()

    def _flow_function(self, plant: Plant) -> ca.Function:
        """A short step. Friction is the force that would stop a joint in it, up to its limit."""
        prior = self.system.prior
        x, u = ca.SX.sym("x", prior.outputs), ca.SX.sym("u", prior.inputs)
        p, duration = ca.SX.sym("p", len(plant.truth)), ca.SX.sym("duration")
        rate = ca.Function("rate", [x, u, p], [plant.equations.rate.symbolic(ca.vertcat(x, u, p))])
        efforts, rows = ca.SX(u), (2 * self._joints.driven + 1).tolist()
        if self.friction.any():
            changes = rate(x, u, p)[rows]
            grip, forces = ca.jacobian(changes, u), ca.SX.zeros(prior.inputs)
            for i in np.tile(np.flatnonzero(self.friction), min(prior.inputs, 4)).tolist():
                most = self.friction[i] * (1 + (BREAKAWAY - 1) * (ca.fabs(x[rows[i]]) < _CREEP))
                left = x[rows[i]] / duration + changes[i] + grip[i, :] @ forces
                forces[i] = ca.fmin(most, ca.fmax(-most, forces[i] - left / grip[i, i]))
            efforts += forces
        end = runge_kutta(lambda at: rate(at, efforts, p), x, duration, 1 if self._flawed else 4)
        return ca.Function("flow", [x, ca.vertcat(u, p, duration)], [end], {"cse": True})

    def reset(self, state: Array | None = None) -> None:
        """Jump to a state, by default the start. The noise restarts from the seed and the count."""
        self.state = np.array(self.system.task.start if state is None else state, dtype=float)
        self.acting = self._effort = self.system.holding(self.state)
        self._pending: deque[tuple[float, Array]] = deque()
        self._earlier, self._filtered = self.state, self.state[1::2]
        self.rng = np.random.default_rng([self._seed, self._resets])
        self._resets += 1

    def command(self, applied: Array, late: float = 0.0) -> None:
        """Send an input now, or `late` seconds from now."""
        self._pending.append((self.time + late + self.system.prior.delay, applied))

    def run_until(self, time: float) -> None:
        """Advance, restarting the integrator whenever the input changes."""
        while self._pending and self._pending[0][0] <= time + 1e-9:
            when, applied = self._pending.popleft()
            self._integrate(when)
            self.acting = applied
        self._integrate(time)

    def _integrate(self, until: float) -> None:
        calls = math.ceil((until - self.time) / self._longest - 1e-6)
        if calls <= 0:
            return
        h, self.time = (until - self.time) / calls, until
        given, m = np.array([*self.acting, *self.parameters.values(), h]), len(self.acting)
        if not self._flawed:
            for _ in range(calls):
                self.state = self._flow(self.state, given)[0]
            return
        kept, stale = (np.exp(-h / np.maximum(each, 1e-12)) for each in (self.lags, self._filters))
        for _ in range(calls):
            gap, before = self._effort - self.acting, self.state[1::2]
            given[:m], self._effort = (
                self.acting + gap * self.lags * (1 - kept) / h,
                self.acting + gap * kept,
            )
            self.state = self._flow(self.state, given)[0]
            self._filtered = stale * self._filtered + (1 - stale) * (before + self.state[1::2]) / 2

    def follow(self, state: Array, seconds: float) -> None:
        """Take the state from another simulator, this much later, for the sensors' filters."""
        filters, before, after = np.maximum(self._filters, 1e-12), self.state[1::2], state[1::2]
        trail = (after - before) * filters / seconds  # How far a filter stays behind a ramp.
        kept = np.exp(-seconds / filters)
        self.state, self._filtered = state, after - trail + kept * (self._filtered - before + trail)

    def step(self, applied: Array) -> None:
        """Send an input, late by a random share of any declared jitter, and advance one period."""
        end = self.time + self.system.prior.period
        self.command(applied, self.rng.uniform(0, self._jitter) if self._jitter > 1e-6 else 0.0)
        if self._joints.estimated.any():
            self.run_until(end - self._joints.window)
            self._earlier = self.state
        self.run_until(end)

    def noisy(self, state: Array) -> Array:
        """A state with the sensors' noise."""
        return np.asarray(
            state + self.system.noise.deviation * self.rng.standard_normal(len(state))
        )

    def read(self, state: Array) -> Array:
        """What the sensors report in a state: NaN for a velocity that they do not."""
        reading, noise = state + self.bias, self.system.noise
        reading[1::2] = np.where(self._filters > 0, self._filtered, reading[1::2])
        reading, steps = self.noisy(reading), np.where(noise.resolution > 0, noise.resolution, 1.0)
        reading = np.where(noise.resolution > 0, steps * np.round(reading / steps), reading)
        return np.where(noise.source < 0, np.nan, reading)

    def measure(self) -> Array:
        """The measured state after `step`, with estimated velocities if declared."""
        if self.system.noise.exact_states:
            return self.state
        measured = self.read(self.state)
        if not self._joints.estimated.any():
            return measured
        return self._joints.with_velocities(measured, self.read(self._earlier), self._joints.window)
