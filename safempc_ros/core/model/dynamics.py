"""Equations of motion over one period, with the input held and delayed.

The state s is the continuous state, followed by the inputs that were sent and are still to act,
oldest first. That makes a constant delay exact. The continuous state is the physical state x,
followed by what is hidden in actuators and sensors. A point is z = (s, u).
"""

import copy
import ctypes
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array
from ..native.build import equations_library
from .expression import Expression, runge_kutta

LONGEST_SUBSTEP = 0.025


def substeps(duration: float, longest: float = LONGEST_SUBSTEP) -> int:
    """How many Runge-Kutta steps a duration takes."""
    return math.ceil(duration / longest - 1e-9)


def queued_inputs(period: float, delay: float) -> int:
    """How many earlier inputs are part of the state."""
    return max(math.ceil(delay / period - 1e-9), int(delay > 0))


def control_points(rate: Callable[[Array], Array], states: Array, h: Array | float) -> Array:
    """One Runge-Kutta step as a cubic: its three control points after the start, per state."""
    k1 = rate(states)
    k2 = rate(states + h / 2 * k1)
    k3 = rate(states + h / 2 * k2)
    k4 = rate(states + h * k3)
    ends = states + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return np.stack([states + h / 3 * k1, ends - h / 3 * k4, ends], axis=1)


class Linear(NamedTuple):
    """The next state, and its derivatives in the point and in the parameters."""

    following: Array
    jacobian: Array
    sensitivity: Array


class Dynamics:
    """Discretises d(continuous state)/dt = rate(continuous state, u, parameters).

    Args:
        rate: The function of those three, stacked.
        outputs: The size of the physical state.
        inputs: The size of u.
        period: Seconds per step.
        delay: Seconds from a tick until its input acts.
        substep: The longest step of the integrator.
    """

    def __init__(
        self,
        rate: Expression,
        outputs: int,
        inputs: int,
        period: float,
        delay: float,
        substep: float = LONGEST_SUBSTEP,
    ) -> None:
        self.rate, self.outputs, self.inputs = rate, outputs, inputs
        self.period, self.delay, self.substep = period, delay, substep
        self.continuous, self.queued = len(rate.results), queued_inputs(period, delay)
        self.parameters = rate.arguments - self.continuous - inputs
        self.states = self.continuous + self.queued * inputs
        self.size = self.states + inputs
        #: Seconds for which the oldest input acts. The next one acts for the rest of the period.
        self.switch = delay - (self.queued - 1) * period if delay else period
        self.switch = period if self.switch > (1 - 1e-9) * period else self.switch
        #: Which of the inputs in z acts at a period's end: the oldest, or the next.
        self.acting_last = int(self.switch < period)
        #: The duration and the substeps of both pieces.
        self.pieces = np.array(
            [[piece, substeps(piece, substep)] for piece in (self.switch, period - self.switch)]
        )

    @cached_property
    def _functions(self) -> tuple[ca.Function, ca.Function]:
        at = ca.SX.sym("at", self.rate.arguments)
        value = ca.densify(self.rate.symbolic(at))
        # Transposed, so that CasADi's column-major result is a row-major Jacobian.
        slope = ca.densify(ca.jacobian(value, at).T)
        return (
            ca.Function("equations", [at], [value], {"cse": True}),
            ca.Function("derivatives", [at], [value, slope], {"cse": True}),
        )

    @cached_property
    def library(self) -> ctypes.CDLL | None:
        """`dynamics.c` for these equations, if there is a compiler."""
        sizes = {
            "CONTINUOUS": self.continuous,
            "INPUTS": self.inputs,
            "PARAMETERS": self.parameters,
            "QUEUED": self.queued,
        }
        return equations_library(repr(self.rate), lambda: self._functions, sizes)

    def derivative(self, at: Array) -> tuple[Array, Array]:
        """The rate and its Jacobian, at one stacked (continuous state, u, parameters) or a row."""
        rows = np.ascontiguousarray(at, dtype=float).reshape(-1, self.rate.arguments)
        if self.library:
            value = np.empty((len(rows), self.continuous))
            slope = np.empty((*value.shape, self.rate.arguments))
            self.library.rates(ctypes.c_int64(len(rows)), rows.ctypes, value.ctypes, slope.ctypes)
        else:
            value, slope = self._slopes(rows)
        return (value, slope) if np.ndim(at) > 1 else (value[0], slope[0])

    def path(self, states: Array, inputs: Array, parameters: Array, duration: float) -> Array:
        """The way of each continuous state under a held input, as (states, points, continuous).

        Each substep gives the last three control points of a cubic Bezier curve. So the way lies in
        the convex hull of its start and these points, and the last of them is its end.
        """
        count, c = substeps(duration, self.substep), self.continuous
        at = np.empty((len(states), self.rate.arguments))
        at[:, :c], at[:, c : c + self.inputs], at[:, c + self.inputs :] = states, inputs, parameters
        points = np.empty((len(at), 3 * count, c))
        if self.library:
            timing = ctypes.c_double(duration), count
            self.library.flows(ctypes.c_int64(len(at)), at.ctypes, *timing, points.ctypes)
            return points

        def rate(state: Array) -> Array:
            return self._values(np.hstack([state, at[:, c:]]))

        for k in range(0, 3 * count, 3):
            points[:, k : k + 3] = control_points(rate, states, duration / count)
            states = points[:, k + 2]
        return points

    def joint_effect(self) -> Array:
        """What a unit change of each velocity over a period adds to the continuous state."""
        effect = np.kron(np.eye(self.outputs // 2), [[self.period / 2], [1.0]])
        return np.asarray(np.eye(self.continuous, self.outputs) @ effect)

    def over(self, duration: float) -> "Dynamics":
        """The same equations, with a step that holds the oldest input for so many seconds."""
        _ = self.library  # So that the copy has it.
        other = copy.copy(self)
        other.pieces = np.array([[duration, substeps(duration, self.substep)], [0.0, 0.0]])
        return other

    def step(self, points: Array, parameters: Array) -> Array:
        """The next state s, for one point or a row of points each. So too for `parameters`."""
        return self._evaluate(points, parameters, False)[0]

    def linearise(self, points: Array, parameters: Array) -> Linear:
        """`step` with its derivatives, which take the rate's from the middle of each substep."""
        following, slope = self._evaluate(points, parameters, True)
        return Linear(following, slope[..., : self.size], slope[..., self.size :])

    def _evaluate(self, points: Array, parameters: Array, slopes: bool) -> tuple[Array, Array]:
        rows = np.ascontiguousarray(points, dtype=float).reshape(-1, self.size)
        values = np.empty((len(rows), self.parameters))
        values[:] = parameters
        if self.library:
            following = np.empty((len(rows), self.states))
            slope = np.empty((len(rows), self.states, slopes * (self.size + self.parameters)))
            arrays = (each.ctypes for each in (self.pieces, rows, values, following))
            self.library.steps(ctypes.c_int64(len(rows)), *arrays, slope.ctypes if slopes else None)
        else:
            following, slope = self.integrate(rows, values, slopes)
        return (following, slope) if np.ndim(points) > 1 else (following[0], slope[0])

    def integrate(self, points: Array, parameters: Array, slopes: bool) -> tuple[Array, Array]:
        """Next states and stacked derivatives in NumPy. `dynamics.c` is tested against this."""
        c, m, x = self.continuous, self.inputs, points[:, : self.continuous]
        kept = np.eye(self.size, self.size + self.parameters)[np.r_[:c, c + m : self.size]]
        slope = np.tile(kept if slopes else kept[:, :0], (len(points), 1, 1))
        for column, (duration, count) in zip((c, c + m), self.pieces, strict=True):
            given = np.hstack([points[:, column : column + m], parameters])

            def rate(state: Array, given: Array = given) -> Array:
                return self._values(np.hstack([state, given]))

            for _ in range(int(count)):
                h = duration / count
                if slopes:
                    middle = x + h / 2 * rate(x + h / 2 * rate(x))
                    self._carry(
                        slope[:, :c], self._slopes(np.hstack([middle, given]))[1], column, h
                    )
                x = runge_kutta(rate, x, h, 1)
        return np.hstack([x, points[:, c + m :]]), slope

    def _carry(self, slope: Array, local: Array, column: int, h: float) -> None:
        """Advance the derivatives by `h`, under a constant Jacobian of the rate."""
        c, m = self.continuous, self.inputs
        a, eye = local[:, :, :c], np.eye(c)
        change = a @ slope
        change[:, :, column : column + m] += local[:, :, c : c + m]
        change[:, :, self.size :] += local[:, :, c + m :]
        slope += h * (eye + h / 2 * a @ (eye + h / 3 * a @ (eye + h / 4 * a))) @ change

    def _values(self, at: Array) -> Array:
        if len(at) == 1:
            return np.asarray(self._functions[0](at[0]).full().T)
        return self.rate(at.T).T

    def _slopes(self, at: Array) -> tuple[Array, Array]:
        value, slope = self._functions[1](at.T)
        return value.full().T, slope.full().T.reshape(len(at), self.continuous, -1)
