"""Collects from a bag what a model can be learned from, in one pass and in compact arrays."""

import struct
from array import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Array
from ...core.model.learned import Transition
from ...core.safety.system import System
from ..bag import JOINT_STATE, Bag
from ..bag_storage import Raw
from .declared import Declared
from .held import sane

_COMMAND_TYPES = ("std_msgs/msg/Float64MultiArray", "std_msgs/msg/Float64")
# Denser states add nothing to a transition, and would only fill the memory.
_SAMPLES_PER_PERIOD = 20
# A clock that goes back by more periods than this was reset. Less is messages out of order.
_RESET = 10
# A status tells the times of commands if it has this share of them, with no more missing at once.
_MOSTLY, _LOOKAHEAD = 0.7, 4
#: The columns of a joint's rows.
STAMP, RECORDED, POSITION, VELOCITY, EFFORT_COLUMN = range(5)


@dataclass
class _Track:
    """The messages of a topic that name the same joints of the plant, in nanoseconds."""

    times: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))


def _peek(data: bytes) -> tuple[int, bytes]:
    """A joint state's stamp and the bytes of its names, for a tenth of the time of decoding it."""
    order = "<" if data[1] else ">"
    seconds, nanoseconds, length = struct.unpack_from(order + "iII", data, 4)
    begin = 16 + length + -length % 4
    end = begin + 4
    for _ in range(struct.unpack_from(order + "I", data, begin)[0]):
        end += -end % 4
        end += 4 + struct.unpack_from(order + "I", data, end)[0]
    return seconds * 10**9 + nanoseconds, data[begin:end]


def _matches(sizes: Array, others: Array) -> tuple[Array, Array]:
    """The indices of equal entries, in order. Either side may lack a few of the other's."""
    pairs, last = list[tuple[int, int]](), -1
    for k, size in enumerate(sizes):
        near = others[last + 1 :][: _LOOKAHEAD if pairs else None]
        if len(equal := np.flatnonzero(near == size)):
            last += 1 + int(equal[0])
            pairs.append((k, last))
    own, theirs = np.array(pairs, dtype=int).reshape(-1, 2).T
    return own, theirs


class Signals:
    """Joint states, commands and the controller's own transitions for `system`, each by topic."""

    def __init__(self, bag: Bag, declared: Declared, system: System | None = None) -> None:
        self._bag, self._names = bag, declared.joints.names
        self._period, self._inputs = declared.period, len(declared.inputs)
        self._dense = round(0.99e9 * self._period / _SAMPLES_PER_PERIOD)
        self._tracks: dict[tuple[str, tuple[str, ...]], _Track] = defaultdict(_Track)
        self._ours: dict[bytes, tuple[str, ...]] = {}
        self._commands: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._widths: dict[str, int] = {}
        self.transitions: dict[str, list[Transition]] = defaultdict(list)
        # Per topic of a controller's status: when each command left, in nanoseconds, and its size.
        self._left: dict[str, array[int]] = defaultdict(lambda: array("q"))
        self._sizes: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._origin = -1
        for raw in bag:
            self._origin = raw.time if self._origin < 0 else self._origin
            if raw.type == JOINT_STATE:
                self._add_state(raw)
            elif raw.type in _COMMAND_TYPES:
                self._add_command(raw)
            elif raw.type == "safempc_ros/msg/Transition" and system:
                self._add_transition(raw, system)
            elif raw.type == "safempc_ros/msg/Status":
                self._add_status(raw)

    def _add_state(self, raw: Raw) -> None:
        try:
            stamp, names = _peek(raw.data)
        except (struct.error, IndexError):
            self._bag.decode(raw)  # So that it is counted.
            return
        if (ours := self._ours.get(names)) == ():
            return
        stamp, times = stamp or raw.time, self._tracks[raw.topic, ours].times if ours else ()
        if times and (
            0 < stamp - times[-2] < self._dense
            or (stamp == times[-2] and raw.time - times[-1] < self._dense)
        ):
            return
        if (state := self._bag.decode(raw)) is None:
            return
        ours = self._ours[names] = tuple(name for name in self._names if name in state.name)
        track = self._tracks[raw.topic, ours]
        track.times.extend([stamp, raw.time])
        for k in map(state.name.index, ours):
            fields = state.position, state.velocity, state.effort
            track.values.extend([values[k] if k < len(values) else np.nan for values in fields])

    def _add_command(self, raw: Raw) -> None:
        if command := self._bag.decode(raw):
            values = np.ravel(command.data).tolist()
            width = self._widths.setdefault(raw.topic, len(values))
            if 0 < width == len(values) <= self._inputs:
                self._commands[raw.topic].extend([(raw.time - self._origin) / 1e9, *values])

    def _add_status(self, raw: Raw) -> None:
        status = self._bag.decode(raw)
        if status and status.mode and abs(status.lateness_ms) < 1e6:
            self._left[raw.topic].append(
                status.header.stamp.sec * 10**9
                + status.header.stamp.nanosec
                + round(1e6 * status.lateness_ms)
            )
            self._sizes[raw.topic].append(float(np.abs(status.input).sum()))

    def sent_at(self, topic: str, commands: Array) -> Array | None:
        """When rows of `commands` left, on the clock of a topic's `rows`, if a controller said so.

        That is exact, where the time of recording is not: least of all in lockstep.
        """
        first = self._first_stamp(topic)
        for name, sizes in self._sizes.items():
            own, theirs = _matches(np.abs(commands[:, 1:]).sum(axis=1), np.frombuffer(sizes))
            times = (np.frombuffer(self._left[name], np.int64)[theirs] - first) / 1e9
            if len(own) > _MOSTLY * len(commands) and (np.diff(times) > 0).all():
                recorded = commands[:, 0]
                last = np.maximum(np.searchsorted(own, np.arange(len(commands)), "right") - 1, 0)
                later = np.append(times[1:], np.inf)[last]
                return np.minimum(times[last] + recorded - recorded[own[last]], later)
        return None

    def _first_stamp(self, topic: str) -> int:
        tracks = self._tracks.items()
        return min(
            track.times[0]
            for (each, names), track in tracks
            if each == topic and names and track.times
        )

    def _add_transition(self, raw: Raw, system: System) -> None:
        received, prior = self._bag.decode(raw), system.prior
        if received is None or received.plant != system.fingerprint:
            return
        parts = [np.array(part) for part in (received.point, received.following, received.slip)]
        fits = [len(part) for part in parts] == [prior.size, prior.outputs, prior.inputs]
        if fits and np.isfinite(np.concatenate(parts)).all():
            self.transitions[raw.topic].append(
                Transition(parts[0], parts[1], parts[2], received.breach, received.alarm)
            )

    @property
    def joints(self) -> dict[str, set[str]]:
        """Which of the plant's joints each topic has."""
        found: dict[str, set[str]] = defaultdict(set)
        for topic, names in self._tracks:
            found[topic].update(names)
        return {topic: names for topic, names in found.items() if names}

    def rows(self, topic: str) -> list[Array]:
        """For each joint, its readings in rising time. Joints may come in separate messages."""
        tracks = {
            names: track
            for (each, names), track in self._tracks.items()
            if each == topic and names and track.times
        }
        first, joints = self._first_stamp(topic), []
        for name in self._names:
            parts = []
            for names, track in tracks.items():
                if name in names:
                    times = np.frombuffer(track.times, np.int64).reshape(-1, 2)
                    values = sane(np.frombuffer(track.values)).reshape(len(times), -1, 3)
                    seconds = (times - [first, self._origin]) / 1e9
                    parts.append(np.hstack([seconds, values[:, names.index(name)]]))
            rows = np.vstack(parts)
            joints.append(rows[np.argsort(rows[:, RECORDED], kind="stable")])
        if any(map(_stamps_are_stuck, joints)):
            self._bag.notes.append(
                f"the stamps on {topic} do not advance with the readings, so the times of "
                "recording are used, which are less exact"
            )
            for rows in joints:
                rows[:, STAMP] = rows[:, RECORDED]
        return [rows[rising(rows[:, STAMP], self._period)] for rows in joints]

    @property
    def commands(self) -> dict[str, Array]:
        """Rows of recording time and values, for each topic that could hold commands."""
        return {
            topic: np.frombuffer(rows).reshape(-1, 1 + self._widths[topic])
            for topic, rows in self._commands.items()
        }


def _stamps_are_stuck(rows: Array) -> bool:
    """Whether most new readings come with the last one's stamp. A mere repeat is no new reading."""
    same, moved = np.diff(rows[:, STAMP]) == 0, np.diff(rows[:, POSITION]) != 0
    return bool(len(same) and (same.all() or 2 * (same & moved).sum() > moved.sum()))


def rising(times: Array, period: float) -> Array:
    """Which times are later than all before. A clock's reset becomes a gap, in place."""
    steps = np.diff(times, prepend=times[0])
    times += np.cumsum(np.where(steps < -_RESET * period, _RESET**2 * period - steps, 0))
    return np.append(True, times[1:] > np.maximum.accumulate(times)[:-1])
