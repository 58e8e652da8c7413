"""A rig's readings and inputs over time, whatever file they came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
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
