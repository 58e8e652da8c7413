"""The plant file's own guess of the dynamics, h. Errors and learning are reported against it."""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import expm

from ..arrays import Array
from .dynamics import Dynamics, substeps
from .expression import Expression, runge_kutta
from .family import Family


class Prior:
    """The family at the file's values, or its linearisation. It also gives the sizes of x, s and z.

    Args:
        family: The declared plants.
        rate: dx/dt of the stacked (x, u) at those values, without hidden states.
        anchor: A typical (x, u).
        linearised: Whether `rate` is the linearisation at the anchor.
    """

    def __init__(self, family: Family, rate: Expression, anchor: Array, linearised: bool) -> None:
        self._family, self.rate, self._anchor, self.linearised = family, rate, anchor, linearised
        declared = family.dynamics
        self.period, self.delay = declared.period, declared.delay
        self.outputs, self.inputs = declared.outputs, declared.inputs
        self.states, self.size = declared.states, declared.size

    @cached_property
    def dynamics(self) -> Dynamics:
        """h at the file's values. Other parameters change it as they change the family."""
        declared, values = self._family.dynamics, self._family.values
        if not self.linearised:
            return declared
        at, size = ca.SX.sym("at", declared.rate.arguments), declared.continuous + self.inputs
        guessed = declared.rate.symbolic(ca.vertcat(at[:size], values))
        point = self.lift(self._anchor[: self.outputs], self._anchor[self.outputs :])
        point = np.concatenate([point[: declared.continuous], point[-self.inputs :]])
        value, slope = ca.Function("at", [at], [guessed, ca.jacobian(guessed, at[:size])])(
            np.concatenate([point, values])
        )
        rate = value + slope @ (at[:size] - point) + (declared.rate.symbolic(at) - guessed)
        timing = self.period, self.delay, declared.substep
        return Dynamics(Expression.trace(at, rate), self.outputs, self.inputs, *timing)

    def lift(self, state: Array, applied: Array) -> Array:
        """The point z of a physical state, after an input has been held for long."""
        return np.concatenate([state, applied]).take(self._family.held)

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The next state h(z) and the Jacobian dh/dz."""
        return self.dynamics.linearise(point, self._family.values)[:2]

    def predict(self, points: Array) -> Array:
        """The next physical state for each row of `points`."""
        return self.dynamics.step(points, self._family.values)[..., : self.outputs]

    def input_effect(self, jacobian: Array) -> Array:
        """d(next continuous state)/du for an input that is held over the whole period."""
        c = self._family.dynamics.continuous
        slots = jacobian[..., :c, c:].reshape(*jacobian.shape[:-2], c, -1, self.inputs)
        return np.asarray(slots.sum(axis=-2))

    @cached_property
    def _generator(self) -> Array:
        """d(x, u, 1)/dt as a matrix, at the anchor."""
        pair = ca.SX.sym("pair", self.rate.arguments)
        jacobian = ca.Function("slope", [pair], [ca.jacobian(self.rate.symbolic(pair), pair)])
        slope, result = np.array(jacobian(self._anchor)), np.zeros((pair.numel() + 1,) * 2)
        offset = self.rate(self._anchor) - slope @ self._anchor
        result[: self.outputs] = np.column_stack([slope, offset])
        return result

    @cached_property
    def to_lateness(self) -> Array:
        """Turns an input's effect over one period into the effect per second of switching late."""
        return self.to_lateness_of(0.0)

    def to_lateness_of(self, seconds: float) -> Array:
        """The same on average over so many seconds of lateness, which matters for positions."""
        left = (self.period - self._family.dynamics.switch) or self.period
        carried = self._response(left - min(seconds, left) / 2)[0]
        return np.asarray(carried @ np.linalg.pinv(self._response(self.period)[1]))

    def _response(self, seconds: float) -> list[Array]:
        """What a time makes of an error in the state and of one in its rate, at the anchor."""
        family, c = self._family, self._family.dynamics.continuous
        at = np.concatenate([self._anchor[family.held[:c]], self._anchor[-self.inputs :]])
        a = family.dynamics.derivative(np.concatenate([at, family.middle]))[1][:, :c]
        generator = np.block([[a, np.eye(c)], [np.zeros((c, 2 * c))]])
        return np.hsplit(expm(generator * seconds)[:c], 2)

    def signature(self) -> Array:
        """Predictions at fixed points. Stored files are matched by them, so they never change."""
        n, m, delay = self.outputs, self.inputs, min(self.delay, self.period)
        probes = np.cos(np.outer(np.arange(1, n + m + m * (delay > 0) + 1), [1.0, 2.0, 3.0])) / 4
        pair = ca.SX.sym("pair", n + m)
        x, affine = probes[:n], ca.is_linear(self.rate.symbolic(pair), pair)
        for u, duration in ((probes[n : n + m], delay), (probes[-m:], self.period - delay)):
            if duration > 0 and affine:
                x = expm(self._generator * duration)[:n] @ np.vstack([x, u, np.ones(3)])
            elif duration > 0:
                count = max(substeps(duration), 1)
                x = runge_kutta(lambda at, u=u: self.rate([*at, *u]), x, duration, count)  # type: ignore[misc]
        return np.asarray(x.T.ravel())
