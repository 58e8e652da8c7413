"""What the report's figures share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.arrays import Array

BLUE, GREEN, ORANGE, RED = "#0072b2", "#009e73", "#e69f00", "#d62728"


def panels(rows: int, columns: int, height: float, sharex: bool = False) -> tuple[Figure, Array]:
    """A figure of the page's width, and its axes in one row."""
    figure = Figure(figsize=(10, height), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=sharex, squeeze=False).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_above(figure: Figure, *axes: Axes) -> None:
    """With each label of some axes once."""
    # Ubuntu 24.04's Matplotlib 3.6 cannot make room for a figure's legend by itself.
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - 0.35 / figure.get_figheight()))
    entries = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="upper center", ncols=7, markerscale=3, frameon=False
    )
