"""Collects from a bag what a model can be learned from, in one pass and in compact arrays."""

import struct
from array import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ..core.arrays import Array
from ..core.model.learned import Transition
from ..plants.settings import Settings
from .bag import JOINT_STATE, Bag
from .bag_storage import Raw

_COMMAND_TYPES = ("std_msgs/msg/Float64MultiArray", "std_msgs/msg/Float64")
# Denser states add nothing to a transition, and would only fill the memory.
_SAMPLES_PER_PERIOD = 20


@dataclass
class Track:
    """Rows of stamp and recording time in seconds, then positions, velocities, efforts."""

    numbers: "array[float]" = field(default_factory=lambda: array("d"))
    first: int | None = None
    last: int = 0
    shift: int = 0


class Signals:
    """Joint states, commands and the controller's own transitions, each by topic."""

    def __init__(self, bag: Bag, settings: Settings) -> None:
        self._bag, self._joints, self._system = bag, settings.joints, settings.system
        self._period = round(settings.system.prior.period * 1e9)
        self._tracks: dict[str, Track] = defaultdict(Track)
        self._commands: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._widths: dict[str, int] = {}
        self.transitions: dict[str, list[Transition]] = defaultdict(list)
        self._origin: int | None = None
        for raw in bag:
            self._origin = raw.time if self._origin is None else self._origin
            if raw.type == JOINT_STATE:
                self._add_state(raw, (raw.time - self._origin) / 1e9)
            elif raw.type in _COMMAND_TYPES and (command := bag.decode(raw)):
                values = np.ravel(command.data).tolist()
                if (
                    self._widths.setdefault(raw.topic, len(values))
                    == len(values)
                    <= self._system.prior.inputs
                ):
                    self._commands[raw.topic].extend([(raw.time - self._origin) / 1e9, *values])
            elif raw.type == "safempc_ros/msg/Transition":
                self._add_transition(raw)

    def _add_state(self, raw: Raw, recorded: float) -> None:
        if len(raw.data) < 12:
            return
        seconds, nanoseconds = struct.unpack_from("<iI" if raw.data[1] else ">iI", raw.data, 4)
        stamp, track = seconds * 10**9 + nanoseconds or raw.time, self._tracks[raw.topic]
        if (
            track.first is not None
            and -10 * self._period < stamp - track.last < 0.99 * self._period / _SAMPLES_PER_PERIOD
        ):
            return  # Too dense, repeated, or out of order.
        state = self._bag.decode(raw)
        if state is None or not all(name in state.name for name in self._joints.names):
            return
        if track.first is None:
            track.first = stamp
        elif stamp < track.last:
            track.shift += track.last - stamp + 100 * self._period  # The clock went back: a gap.
        track.last, columns = stamp, [state.name.index(name) for name in self._joints.names]
        track.numbers.extend([(stamp + track.shift - track.first) / 1e9, recorded])
        for values in (state.position, state.velocity, state.effort):
            track.numbers.extend([values[k] if k < len(values) else np.nan for k in columns])

    def _add_transition(self, raw: Raw) -> None:
        received, prior = self._bag.decode(raw), self._system.prior
        if received is None or received.plant != self._system.fingerprint:
            return
        parts = [np.array(part) for part in (received.point, received.following, received.slip)]
        if [len(part) for part in parts] == [
            prior.size,
            prior.outputs,
            prior.inputs,
        ] and np.isfinite(np.concatenate(parts)).all():
            self.transitions[raw.topic].append(
                Transition(parts[0], parts[1], parts[2], received.breach, received.alarm)
            )

    @property
    def states(self) -> dict[str, Array]:
        """The rows of `Track`, for each topic that has all of the plant's joints."""
        width = 2 + 3 * len(self._joints.names)
        return {
            topic: np.frombuffer(track.numbers).reshape(-1, width)
            for topic, track in self._tracks.items()
            if track.numbers
        }

    @property
    def commands(self) -> dict[str, Array]:
        """Rows of recording time and values, for each topic that could hold commands."""
        return {
            topic: np.frombuffer(rows).reshape(-1, 1 + self._widths[topic])
            for topic, rows in self._commands.items()
            if rows
        }
