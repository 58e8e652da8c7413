"""Finds a plant's states and inputs in a bag, and gives its transitions."""

from collections.abc import Iterable

import numpy as np

from ..core.model.learned import Transitions
from ..plants.settings import Settings
from .bag import Bag
from .resample import Held, command_times, resample
from .signals import Signals

EFFORT = "effort"
# A step that the prior misses by this share of the safe set's width is a reset, not physics.
_JUMP = 0.25


def _choose(bag: Bag, topics: Iterable[str], wanted: str, what: str, flag: str) -> str:
    found = [topic for topic in topics if not wanted or topic.strip("/") == wanted.strip("/")]
    if not found:
        raise bag.unusable(f"no {what}" + (f" on {wanted}" if wanted else ""))
    if len(found) > 1:
        raise bag.unusable(f"several topics have {what}; choose one of {found} with {flag}")
    return found[0]


def _command_topics(
    bag: Bag, signals: Signals, settings: Settings, states: str, wanted: str
) -> list[str]:
    """One array topic, or one scalar topic per driven joint, or none."""
    m, commands = settings.system.prior.inputs, signals.commands
    if wanted:
        chosen = [_choose(bag, commands, name, "commands", "--input") for name in wanted.split(",")]
        if sum(commands[topic].shape[1] - 1 for topic in chosen) != m:
            raise bag.unusable(f"{wanted} does not have {m} values")
        return chosen
    named = [
        topic
        for topic in commands
        if ("command" in topic or "cmd" in topic) and "desired" not in topic
    ]
    namespace = states.rpartition("/")[0] + "/"
    named = [topic for topic in named if topic.startswith(namespace)] or named
    scalars = [
        topic
        for k in settings.joints.driven
        for topic in named
        if settings.joints.names[k] in topic.split("/")
    ]
    if len(scalars) == m and all(commands[topic].shape[1] == 2 for topic in scalars):
        return scalars
    arrays = [topic for topic in named if commands[topic].shape[1] == 1 + m]
    return [_choose(bag, arrays, "", "commands", "--input")] if arrays else []


def extract(
    bag: Bag, settings: Settings, states: str = "", source: str = ""
) -> tuple[Transitions, str]:
    """The transitions, and where they came from. `source` is `effort` or command topics."""
    signals, joints, system = Signals(bag, settings), settings.joints, settings.system
    if len(signals.transitions) == 1 and not (states or source):
        ((topic, recorded),) = signals.transitions.items()
        return Transitions.stack(recorded), f"the controller's own, on {topic}"
    tracks = {topic: rows for topic, rows in signals.states.items() if len(rows) > 1}
    topic = _choose(bag, tracks, states, f"joint states of {joints.names}", "--states")
    rows, period, commands = tracks[topic], system.prior.period, None
    if names := [] if source == EFFORT else _command_topics(bag, signals, settings, topic, source):
        first, *others = (signals.commands[name] for name in names)
        columns = [
            first[:, 1:],
            *(
                other[np.abs(np.searchsorted(other[:, 0], first[:, 0] + period / 4) - 1), 1:]
                for other in others
            ),
        ]
        times = np.maximum.accumulate(command_times(rows, first[:, 0], period))
        commands = Held(times, joints.efforts(np.hstack(columns)), 1.5 * period)
    elif not np.isfinite(rows[:, -len(joints.names) :][:, joints.driven]).all(axis=1).any():
        raise bag.unusable(
            f"{topic} has no effort, and no topic looks like commands; name one with --input"
        )
    transitions = resample(settings, rows, commands)
    if not len(transitions):
        raise bag.unusable(
            f"{topic} gives no transition of {period:g} s: its states are "
            f"{np.median(np.diff(rows[:, 0])):.3g} s "
            "apart, and need finite velocities unless the plant file has them estimated"
        )
    lower, upper = system.safe_set.bounds()
    missed = np.abs(transitions.following - system.prior.predict(transitions.point))[:, ::2]
    jumps = (missed > _JUMP * (upper - lower)[: system.prior.outputs : 2]).any(axis=1)
    if 0 < jumps.sum() <= 0.05 * len(jumps):
        bag.notes.append(f"{jumps.sum()} jumps in position were left out")
        transitions = transitions[~jumps]
    return transitions, f"{topic} with {' and '.join(names) or 'its effort'}"
