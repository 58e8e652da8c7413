"""The built-in simulator: the plant file's equations with its true parameters."""

import math
from collections import deque

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.expression import Buffered, runge_kutta
from .loader import Plant

_LONGEST_CALL = 0.01


class Simulator:
    """Integrates the true plant, with commands acting after the declared delay.

    `state` and `parameters` may be changed between steps, for a push or a new payload.
    """

    def __init__(self, plant: Plant, seed: int = 0) -> None:
        self.system, self._joints, self._seed = plant.system, plant.settings.joints, seed
        self.parameters = dict(zip(plant.family.names, plant.truth.tolist(), strict=True))
        prior = self.system.prior
        x, u = ca.SX.sym("x", prior.outputs), ca.SX.sym("u", prior.inputs)
        p, duration = ca.SX.sym("p", len(plant.truth)), ca.SX.sym("duration")
        end = runge_kutta(
            lambda at: plant.family.rate.symbolic(ca.vertcat(at, u, p)), x, duration, 4
        )
        self._flow = Buffered(ca.Function("flow", [x, ca.vertcat(u, p, duration)], [end]))
        self.time, self._resets = 0.0, 0
        self.reset()

    def reset(self, state: Array | None = None) -> None:
        """Jump to a state, by default the start. The noise restarts from the seed and the count."""
        self.state = np.array(self.system.task.start if state is None else state, dtype=float)
        self.acting = self.system.backup.rest_input
        self._pending: deque[tuple[float, Array]] = deque()
        self._earlier = self.state
        self.rng = np.random.default_rng([self._seed, self._resets])
        self._resets += 1

    def command(self, applied: Array) -> None:
        """Send an input now."""
        self._pending.append((self.time + self.system.prior.delay, applied))

    def run_until(self, time: float) -> None:
        """Advance, restarting the integrator whenever the input changes."""
        while self._pending and self._pending[0][0] <= time + 1e-9:
            when, applied = self._pending.popleft()
            self._integrate(when)
            self.acting = applied
        self._integrate(time)

    def _integrate(self, until: float) -> None:
        calls = math.ceil((until - self.time) / _LONGEST_CALL - 1e-6)
        if calls > 0:
            given = np.array([*self.acting, *self.parameters.values(), (until - self.time) / calls])
            for _ in range(calls):
                self.state = self._flow(self.state, given)[0]
            self.time = until

    def step(self, applied: Array) -> None:
        """Send an input and advance one period."""
        end = self.time + self.system.prior.period
        self.command(applied)
        if self._joints.estimated.any():
            self.run_until(end - self._joints.window)
            self._earlier = self.state
        self.run_until(end)

    def noisy(self, state: Array) -> Array:
        """A state with the sensors' noise."""
        return np.asarray(
            state + self.system.noise.deviation * self.rng.standard_normal(len(state))
        )

    def measure(self) -> Array:
        """The measured state after `step`, with estimated velocities if declared."""
        if self.system.noise.exact_states:
            return self.state
        measured = self.noisy(self.state)
        if not self._joints.estimated.any():
            return measured
        return self._joints.with_velocities(
            measured, self.noisy(self._earlier), self._joints.window
        )
