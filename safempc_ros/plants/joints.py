"""Converts between a robot's joint readings and the plant file's states and inputs."""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from .variables import Document


class JointMap:
    """Applies each joint's sign, offset and wrapping."""

    def __init__(self, document: Document, setpoint: Array) -> None:
        joints = document["joints"]
        self.names = [joint["name"] for joint in joints]
        self.driven = np.flatnonzero([joint["input"] is not None for joint in joints])
        self.signs = np.array([float(joint["sign"]) for joint in joints])
        self.offsets = np.array([joint["offset"] for joint in joints])
        self.wraps = np.array([joint["wrap"] for joint in joints])
        #: The bound on acceleration where velocity is estimated, else 0.
        self.accelerations = np.array([joint["max_acceleration"] or 0.0 for joint in joints])
        self.estimated = self.accelerations > 0
        #: Where there is a velocity to read, be it the driver's or such a difference.
        self.reported = self.estimated | [joint["reports_velocity"] for joint in joints]
        self.window: float = document["timing"]["velocity_window"] or 0.2 * document["period"]
        self._centres = setpoint[: 2 * len(joints) : 2]

    def pick(self, names: Sequence[str], values: Sequence[float]) -> Array:
        """One field of a joint state in this plant's order, NaN where it has no entry."""
        return np.array(
            [values[k] if (k := names.index(name)) < len(values) else np.nan for name in self.names]
        )

    def state(
        self, names: Sequence[str], positions: Sequence[float], velocities: Sequence[float]
    ) -> Array:
        """The state in a joint state message. Velocities that are not read are left at 0."""
        if missing := [name for name in self.names if name not in names]:
            raise InputError(f"joint '{missing[0]}' is not among {list(names)}")
        state = np.empty(2 * len(self.names))
        state[::2] = self.signs * (self.pick(names, positions) - self.offsets)
        state[1::2] = np.where(
            self.estimated | ~self.reported, 0.0, self.signs * self.pick(names, velocities)
        )
        if not (np.abs(state) < 1e9).all():
            k = int(np.argmin(np.abs(state) < 1e9))
            raise InputError(
                f"joint '{self.names[k // 2]}' has no finite {('position', 'velocity')[k % 2]}"
            )
        if self.wraps.any():
            state[::2] = self.nearest(state[::2], self._centres)
        return state

    def nearest(self, positions: Array, reference: Array) -> Array:
        """The positions, with wrapped joints moved by whole turns to be near the reference."""
        turns = np.round((positions - reference) / (2 * np.pi))
        return np.asarray(positions - self.wraps * 2 * np.pi * turns)

    def with_velocities(self, state: Array, earlier: Array, seconds: float) -> Array:
        """The state, with estimated velocities from the positions `seconds` earlier."""
        result, now = state.copy(), state[::2]
        result[1::2] = np.where(
            self.estimated, (now - self.nearest(earlier[::2], now)) / seconds, state[1::2]
        )
        return result

    def velocity_error(self, deviation: Array) -> tuple[Array, Array]:
        """Noise and bias per state, for differences over one to two windows."""
        deviation, bias = deviation.copy(), np.zeros_like(deviation)
        deviation[1::2] = np.where(
            self.estimated, 2**0.5 * deviation[::2] / self.window, deviation[1::2]
        )
        bias[1::2] = self.accelerations * self.window
        return deviation, bias

    def readings(self, state: Array) -> tuple[Array, Array]:
        """The positions and velocities that a robot in this state reports."""
        return self.signs * state[::2] + self.offsets, self.signs * state[1::2]

    def efforts(self, values: Array) -> Array:
        """Inputs as the robot takes them, or the reverse."""
        return np.asarray(self.signs[self.driven] * values)
