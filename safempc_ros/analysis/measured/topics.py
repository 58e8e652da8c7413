"""Chooses the topics of a bag that hold a plant's states and inputs."""

import re
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ...core.arrays import Array
from ..bag import Bag
from .declared import Declared
from .held import GAP, Held
from .log import EFFORT, Log, Selection
from .signals import EFFORT_COLUMN, POSITION, RECORDED, STAMP, VELOCITY, Signals

_FORCES = {"effort", "efforts", "force", "forces", "torque", "torques"}
_NOT_FORCES = {"position", "positions", "pos", "velocity", "velocities", "vel", "gripper"}
# A command leads its effect by up to this many periods. A servo may take a second.
_LEADS = np.array([0, 0.5, 1, 2, 3, 5, 10, 20])
# The least correlation of force commands with the efforts, which may be in another unit.
_RELATED = 0.7
# A servo's target is within this share of the motion's spread.
_FOLLOWS = 0.5


def _choose(bag: Bag, topics: Iterable[str], wanted: str, what: str, flag: str) -> str:
    found = [topic for topic in topics if not wanted or topic.strip("/") == wanted.strip("/")]
    if not found:
        raise bag.unusable(f"no {what}" + (f" on {wanted}" if wanted else ""))
    if len(found) > 1:
        raise bag.unusable(f"several topics have {what}; choose one of {found} with {flag}")
    return found[0]


def _state_topic(bag: Bag, signals: Signals, names: list[str], wanted: str) -> str:
    whole = [topic for topic, found in signals.joints.items() if len(found) == len(names)]
    if signals.joints and not whole:
        lacks = [
            f"{topic} lacks {[name for name in names if name not in found]}"
            for topic, found in signals.joints.items()
        ]
        raise bag.unusable(f"no topic has all of the plant's joints: {', '.join(lacks)}")
    return _choose(bag, whole, wanted, f"joint states of {names}", "--states")


def _at(times: Array, rows: Array, wraps: bool) -> Array:
    """One joint's position, velocity and effort at another's times. NaN in its gaps."""
    own, values = rows[:, STAMP], rows[:, POSITION:].copy()
    if np.array_equal(own, times):
        return values
    if wraps:
        finite = np.isfinite(values[:, 0])
        values[finite, 0] = np.unwrap(values[finite, 0])
    result = np.column_stack([np.interp(times, own, column) for column in values.T])
    known = Held(own, values[:, :1], 0.0)
    result[~known.known(times - known.usual / GAP, times) & ~np.isin(times, own)] = np.nan
    return result


def _command_times(rows: Array, recorded: Array, period: float) -> Array:
    """Commands have no stamp, so their recording times are mapped to the states' clock."""
    low, middle, high = np.percentile(rows[:, RECORDED] - rows[:, STAMP], [2, 50, 98])
    if high - low >= period / 4:
        return np.interp(recorded, np.maximum.accumulate(rows[:, RECORDED]), rows[:, STAMP])
    return np.maximum.accumulate(recorded - middle)


def _commands(
    tables: list[Array], rows: Array, period: float, sent_at: Callable[[Array], Array | None]
) -> Held:
    first, *others = tables
    columns = [
        other[np.maximum(np.searchsorted(other[:, 0], first[:, 0] + period / 4) - 1, 0), 1:]
        for other in others
    ]
    table = np.hstack([first, *columns])
    if (times := sent_at(table)) is None:
        times = _command_times(rows, first[:, 0], period)
    return Held(times, table[:, 1:], 1.5 * period)


def _candidates(signals: Signals, declared: Declared, states: str) -> list[list[str]]:
    """Each is one array topic, or one scalar topic per driven joint."""
    joints, commands = declared.joints, signals.commands
    named = [topic for topic in commands if re.search("command|cmd", topic)]
    named = [topic for topic in named if "desired" not in topic and len(commands[topic]) > 1]
    namespace = states.rpartition("/")[0] + "/"
    named = [topic for topic in named if topic.startswith(namespace)] or named
    scalars = [
        topic
        for k in joints.driven
        for topic in named
        if joints.names[k] in topic.split("/") and commands[topic].shape[1] == 2
    ]
    if len(scalars) == len(joints.driven):
        return [scalars]
    return [[topic] for topic in named if commands[topic].shape[1] == 1 + len(joints.driven)]


def _why_no_force(
    names: list[str], commands: Held, readings: Array, times: Array, period: float
) -> str:
    """Why these commands are something else. `readings` are the driven joints', as reported."""
    words = set(re.split(r"[^a-z]+", " ".join(names).lower()))
    if words & _FORCES and "gripper" not in words:
        return ""
    if words & _NOT_FORCES:
        return f"its name says {min(words & _NOT_FORCES)}"
    begin = times[:: len(times) // 5000 + 1]
    begin = begin[commands.known(begin, begin + period)]
    if len(begin) < 2:
        return "it was silent while the joints were read"
    sent, misses, related = commands.mean(begin, begin + period), [], []
    for kind in range(3):
        signal = Held(times, readings[:, :, kind], period)
        later = np.array([signal.mean(at, at + period) for at in begin + period * _LEADS[:, None]])
        spread = later.std(axis=1) + 1e-12
        misses.append((np.sqrt(np.mean((later - sent) ** 2, axis=1)) / spread).max(axis=1).min())
        covariance = np.mean((later - later.mean(axis=1, keepdims=True)) * sent, axis=1)
        correlation = np.abs(covariance / spread / (sent.std(axis=0) + 1e-12))
        related.append(correlation[_LEADS <= 5].max(axis=0).min())
    if (closest := int(np.argmin(misses))) < 2 and misses[closest] < _FOLLOWS:
        return f"the joints' {('positions', 'velocities')[closest]} follow it"
    live = (np.ptp(np.nan_to_num(readings[:, :, 2]), axis=0) > 0).all()
    return "the efforts do not follow it" if live and related[2] < _RELATED else ""


def read_topics(bag: Bag, signals: Signals, declared: Declared, selection: Selection) -> Log:
    """The joint states, with force commands if there are any, and else with their efforts."""
    joints, period, tables = declared.joints, declared.period, signals.commands
    topic = _state_topic(bag, signals, joints.names, selection.states)
    rows = signals.rows(topic)
    if min(map(len, rows)) < 2:
        raise bag.unusable(f"{topic} has fewer than two readings of a joint")
    times = rows[0][:, STAMP]
    readings = np.stack([_at(times, *pair) for pair in zip(rows, joints.wraps, strict=True)], 1)
    driven, forces, doubts = readings[:, joints.driven], {}, []

    if selection.input in ("", EFFORT):
        candidates = [] if selection.input else _candidates(signals, declared, topic)
    else:
        wanted = selection.input.split(",")
        candidates = [[_choose(bag, tables, name, "commands", "--input") for name in wanted]]
        if sum(tables[name].shape[1] - 1 for name in candidates[0]) != len(joints.driven):
            raise bag.unusable(f"{selection.input} does not have {len(joints.driven)} values")
    for names in candidates:
        sent_at = partial(signals.sent_at, topic)
        commands = _commands([tables[name] for name in names], rows[0], period, sent_at)
        if why := _why_no_force(names, commands, driven, times, period):
            doubts.append(f"{' and '.join(names)} does not seem to hold forces, since {why}")
        if selection.input or not why:
            forces[" and ".join(names)] = commands
    bag.notes += doubts

    efforts = driven[:, :, EFFORT_COLUMN - POSITION]
    if forces:
        source = _choose(bag, forces, "", "commands", "--input")
        inputs = Held(forces[source].times, joints.efforts(forces[source].values), 1.5 * period)
    elif np.isfinite(efforts).all(axis=1).any():
        source, inputs = "its effort", Held(times, joints.efforts(efforts), 0.0)
    else:
        raise bag.unusable(
            f"{topic} has no effort, and no topic looks like force commands; name one with --input"
        )
    return Log(
        bag.path,
        f"{topic} with {source}",
        times,
        joints.signs * (readings[:, :, 0] - joints.offsets),
        joints.signs * readings[:, :, VELOCITY - POSITION],
        inputs,
        bool(forces),
        [each[:, POSITION] for each in rows],
        bag.notes,
    )
