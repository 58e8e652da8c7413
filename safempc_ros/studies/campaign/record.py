"""What a trial hands back."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

#: The histograms' edges, for shares of the way to a limit and to a tube's edge.
EDGES = np.linspace(0, 1.5, 61)


class Finding(NamedTuple):
    """What went wrong, at which step of its trial, during what, and on which plant."""

    kind: str
    step: int
    during: str
    detail: str
    true_plant: dict[str, float]


@dataclass
class Record:
    """The result of one trial.

    Attributes:
        reaches: A histogram of how much of the way to the nearest limit the state had gone.
        norms: One of where it lay in its tube.
        nearest: The largest of those reaches, at or between ticks.
        nearest_on_backup: The same for the runs of the backup policy alone.
        trace: The steps around it: the reach, whether it was planned, and whether pushed.
        moment: Which of those steps it is.
        reasons: Why steps that had a solver made no plan.
        refusal: Why the last refused model was refused.
    """

    seed: int
    counts: Counter[str] = field(default_factory=Counter)
    findings: list[Finding] = field(default_factory=list)
    reaches: list[int] = field(default_factory=lambda: [0] * (len(EDGES) - 1))
    norms: list[int] = field(default_factory=lambda: [0] * (len(EDGES) - 1))
    nearest: float = 0.0
    nearest_on_backup: float = 0.0
    trace: list[tuple[float, bool, bool]] = field(default_factory=list)
    moment: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    refusal: str = ""

    def find(self, kind: str, during: str, detail: str, true_plant: dict[str, float]) -> None:
        """Count a finding, and keep the first of its kind during each activity."""
        self.counts[kind] += 1
        if not any((each.kind, each.during) == (kind, during) for each in self.findings):
            self.findings.append(Finding(kind, self.counts["steps"], during, detail, true_plant))


def tally(histogram: list[int], value: float) -> None:
    """Count a value in its bin of `EDGES`. The last one also takes all that lies beyond."""
    histogram[int(max(value, 0.0) / EDGES[1]) if value < EDGES[-2] else -1] += 1
