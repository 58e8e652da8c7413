"""Compares what was on the command topic with what the controller says it sent."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..plants.settings import Settings
from .audit import TOLERANCE

# Seconds by which a recorder may log a command and its status apart, beyond a period.
_SLACK = 0.25


class Sent(NamedTuple):
    """Per tick with a command: its recording time in nanoseconds, its run, and the input."""

    times: Array
    runs: Array
    inputs: Array


def _compare(
    sent: Sent, expected: Array, stop: Array, found: list[tuple[int, list[float]]], window: float
) -> tuple[int, list[tuple[int, str]], int]:
    """Commands matched, problems by tick, and commands from while the controller was silent."""
    matched, strays, first = np.zeros(len(expected), dtype=bool), [], 0
    for time, values in found:
        near = np.flatnonzero(np.abs(sent.times[first : first + 2000] - time) <= window) + first
        same = (
            near[np.abs(expected[near] - values).max(axis=1) <= TOLERANCE]
            if len(values) == len(stop)
            else near[:0]
        )
        if len(same):
            matched[same[0]], first = True, same[0] + 1
        else:
            strays.append((time, values, first))
            first = max(first, int(near[0]) if len(near) else first)
    problems, others = [], 0
    for time, values, k in strays:
        lacking = np.flatnonzero(~matched & (np.abs(sent.times - time) <= window))
        between = (
            0 < k < len(expected)
            and sent.runs[k - 1] == sent.runs[k]
            and sent.times[k] - sent.times[k - 1] <= window
        )
        if len(lacking):
            k = lacking[np.abs(sent.times[lacking] - time).argmin()]
            problems.append(
                (
                    int(k),
                    f"the command {values} differs from the controller's {expected[k].tolist()}",
                )
            )
        elif between and values != stop.tolist():
            problems.append((k, f"the command {values} was not the controller's"))
        else:
            others += 1
    return int(matched.sum()), problems, others


def check_commands(
    settings: Settings, sent: Sent, topics: dict[str, list[tuple[int, list[float]]]]
) -> tuple[list[tuple[int, str]], list[str]]:
    """Problems by index into `sent`, and notes. The command topic is the one that matches best."""
    joints, system = settings.joints, settings.system
    expected, stop = joints.efforts(sent.inputs), joints.efforts(system.stop_command)
    window = 1e9 * (system.prior.period + _SLACK)
    topics = {
        name: found
        for name, found in topics.items()
        if not name.endswith(("desired_command", "goal"))
    }
    scalars = all(len(found[0][1]) == 1 for found in topics.values())
    problems, notes = [], []
    for columns in [[k] for k in range(len(stop))] if scalars else [list(range(len(stop)))]:
        results = {
            name: _compare(sent, expected[:, columns], stop[columns], found, window)
            for name, found in topics.items()
        }
        name = max(results, key=lambda name: (results[name][0], "command" in name), default="")
        if not name or not (results[name][0] or "command" in name):
            return [], [
                "no command topic was recorded, so only the controller's own account is checked"
            ]
        matched, wrong, others = results[name]
        problems += wrong
        if missing := len(expected) - matched - len(wrong):
            notes.append(f"{name} lacks {missing} of the controller's commands")
        if others > 1:  # The last command of a run has no status.
            notes.append(
                f"{others} commands on {name} came while the controller was silent, and are not "
                "audited"
            )
    return problems, notes
