"""A rig's readings and inputs over time, whatever file they came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...plants.settings import Settings
from .held import Held

EFFORT = "effort"


class Selection(NamedTuple):
    """The user's `--states`, `--input` and `--columns`. What is empty is guessed."""

    states: str = ""
    input: str = ""
    columns: str = ""


@dataclass(frozen=True, eq=False)
class Log:
    """Values have the plant file's signs and offsets, with one column per joint or input.

    Attributes:
        source: The topics or columns that were used, in words.
        times: Rising, in seconds.
        velocities: NaN where none was reported.
        inputs: The commands if `commanded`, and else the measured efforts, which have no delay.
        readings: Each joint's positions as its encoder gave them.
        notes: What was missing or had to be guessed.
    """

    path: Path
    source: str
    times: Array
    positions: Array
    velocities: Array
    inputs: Held
    commanded: bool
    readings: list[Array]
    notes: list[str] = field(default_factory=list)

    @property
    def usual(self) -> float:
        """Seconds between readings."""
        return float(np.median(np.diff(self.times)))


def unreported(settings: Settings) -> Array:
    """For each joint, whether the plant file says that its velocity is not to be read."""
    return np.array(
        [
            bool(joint["max_acceleration"]) or not joint.get("reports_velocity", True)
            for joint in settings.document["joints"]
        ]
    )


def lag_ranges(settings: Settings) -> Array:
    """The lowest and the highest declared time constant of each input."""
    driven = [joint for joint in settings.document["joints"] if joint["input"]]
    return np.array([joint.get("lag") or [0.0, 0.0] for joint in driven], dtype=float)


def unwrapped(settings: Settings, positions: Array) -> Array:
    """Finite positions over time, without the jumps of joints that wrap."""
    return np.where(settings.joints.wraps, np.unwrap(positions, axis=0), positions)
