"""Relates other clocks to the monotonic one."""

import time
from collections.abc import Callable
from typing import TypeVar

_Reading = TypeVar("_Reading")


def timed(read: Callable[[], _Reading]) -> tuple[float, _Reading]:
    """A reading and its monotonic time. It is repeated if the process was preempted in between."""
    for _ in range(5):
        before, reading, after = time.monotonic(), read(), time.monotonic()
        if after - before < 2e-4:
            break
    return (before + after) / 2, reading


def monotonic_at(wall_ns: int) -> float:
    """The monotonic time of a recent wall-clock time."""
    monotonic, wall = timed(time.time_ns)
    return monotonic + (wall_ns - wall) / 1e9
