"""A campaign as a picture, with a row for each plant."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...core.safety.system import System
from ...files import atomic_path
from .record import EDGES, Record

_INSIDE, _OUTSIDE, _PUSH = "#0072b2", "#d55e00", "#e69f00"


def _histogram(axes: Any, rows: list[list[int]], label: str) -> None:
    counts = np.sum(rows, axis=0)
    colours = np.where(EDGES[:-1] < 1 - 1e-9, _INSIDE, _OUTSIDE)
    axes.bar(EDGES[:-1], counts, EDGES[1], align="edge", color=colours)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xlim=EDGES[[0, -1]], ylim=(0.5, 2 * max(counts.max(), 1)), xlabel=label, yscale="log")


def _trace(axes: Any, record: Record, period: float) -> None:
    reach, planned, pushed = np.reshape(record.trace, (-1, 3)).T
    times = period * (np.arange(len(reach)) - record.moment)
    axes.plot(
        times, reach, color=_INSIDE, marker="o", markevery=[record.moment] if len(reach) else None
    )
    for where, colour, label in ((1 - planned, "0.85", "no new plan"), (pushed, _PUSH, "push")):
        axes.fill_between(times, 0, 2 * where, step="mid", color=colour, linewidth=0, label=label)
    axes.axhline(1, color="black", linewidth=1)
    axes.set(ylim=(0, EDGES[-1]), xlabel="seconds", ylabel="share of the way")
    axes.set_title(f"The nearest approach, with seed {record.seed}", fontsize=10, loc="left")
    axes.legend(loc="upper left", ncols=2, fontsize=8)


def write_picture(results: list[tuple[System, list[Record]]], path: Path) -> None:
    """How near the state came to its limits and to its tubes' edges, while the guarantee held."""
    figure = Figure(figsize=(12, 2.6 * len(results)), layout="constrained")
    rows = figure.subplots(len(results), 3, squeeze=False)
    for (limits, tubes, nearest), (system, records) in zip(rows, results, strict=True):
        _histogram(limits, [each.reaches for each in records], "share of the way to a limit")
        _histogram(tubes, [each.norms for each in records], "share of the way to the tube's edge")
        _trace(nearest, max(records, key=lambda each: each.nearest), system.prior.period)
        findings = sum(len(each.findings) for each in records)
        title = f"{system.name}: trials {len(records)}, findings {findings}"
        limits.set_title(title, loc="left", color=_OUTSIDE if findings else "black")
        limits.set_ylabel("steps")
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
