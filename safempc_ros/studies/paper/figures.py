"""The experiments' results as figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...files import atomic_path
from . import setups
from .runs import Data
from .tables import groups


def _grid(rows: int, columns: int, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(2.6 * columns, 9), 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _curve(axes: Any, runs: list[Data], key: str, label: str, **style: Any) -> None:
    values = np.ma.masked_invalid(np.array([run[key] for run in runs], dtype=float))
    axes.plot(np.arange(1, values.shape[1] + 1), values.mean(axis=0), label=label, **style)


def _samples(results: list[Data]) -> Figure:
    static = groups(results, "static", ["torque", "horizon"])
    figure, axes = _grid(2, len(static) // 2, sharex="row", sharey="row")
    for each, ((torque, horizon), runs) in zip(axes.ravel(), static.items(), strict=True):
        safe_set = setups.pendulum(torque, 1, False).system.safe_set
        lower, upper = safe_set.bounds()
        directions = [
            np.array([np.cos(angle), np.sin(angle)]) / (upper - lower)
            for angle in np.linspace(0, 2 * np.pi, 180)
        ]
        each.fill(
            *np.array([safe_set.extreme(direction) for direction in directions]).T,
            color="#009e73",
            alpha=0.2,
        )
        points = np.array(runs[0]["points"])
        dots = each.scatter(points[:, 0], points[:, 1], c=np.arange(1, len(points) + 1), s=8)
        each.set(
            title=f"torque {torque}, T = {horizon}", xlabel="theta", ylabel="omega" * (horizon == 1)
        )
    figure.colorbar(dots, ax=axes, label="iteration")
    return figure


def _information(results: list[Data]) -> Figure:
    figure, axes = _grid(2, 3, sharey="row")
    torques = [setups.PAPER_TORQUE, setups.FALLING_TORQUE]
    for (torque, horizon), runs in groups(results, "static", ["torque", "horizon"]).items():
        _curve(
            axes[torques.index(torque), 0],
            runs,
            "information",
            f"T = {horizon}",
            color=f"C{horizon - 1}",
        )
    for (torque, horizon, steps, adaptive), runs in groups(
        results, "dynamic", ["torque", "horizon", "performance", "adaptive"]
    ).items():
        _curve(
            axes[torques.index(torque), 1 + bool(steps)],
            runs,
            "information",
            "",
            color=f"C{horizon - 1}",
            linestyle="--" if adaptive else "-",
        )
    for row, torque in zip(axes, torques, strict=True):
        for each, title in zip(row, ("static", "dynamic, H = 0", "dynamic, H = 5"), strict=True):
            each.set(title=f"{title}, torque {torque}", xlabel="iteration")
        row[0].set_ylabel("mutual information (nats)")
    # Room for the legend, which Matplotlib 3.6 does not make by itself.
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - 0.55 / figure.get_figheight()))
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="upper center",
        ncols=5,
        title="dashed: adaptive horizon",
        frameon=False,
    )
    return figure


def _costs(results: list[Data]) -> Figure:
    figure, axes = _grid(2, 2)
    first, second, baseline, own = axes.ravel()
    for (horizon, steps, adaptive), runs in groups(
        results, "cartpole", ["horizon", "performance", "adaptive"]
    ).items():
        style = {"linestyle": "--" if adaptive else "-"}
        if steps in (0, 15):
            _curve(
                second if steps else first,
                runs,
                "costs",
                "" if adaptive else f"T = {horizon}",
                color=f"C{horizon - 1}",
                **style,
            )
        if horizon == 2 and steps and not adaptive:
            _curve(baseline, runs, "costs", f"SafeMPC, H = {steps}", color=f"C{steps // 5 - 1}")
    for (steps,), runs in groups(results, "cautious", ["performance"]).items():
        _curve(
            baseline,
            runs,
            "costs",
            f"Cautious, H = {steps}",
            color=f"C{steps // 5 - 1}",
            linestyle=":",
            marker=".",
        )
    colours: dict[str, str] = {}
    for (tube, adaptive, beta), runs in groups(
        results, "ours", ["tube", "adaptive", "beta"]
    ).items():
        colour = colours.setdefault(label := f"{tube}, beta {beta}", f"C{len(colours)}")
        _curve(
            own, runs, "costs", label * adaptive, color=colour, linestyle="--" if adaptive else "-"
        )
    for each, title in zip(
        axes.ravel(),
        ("H = 0", "H = 15", "Episodes without a violation", "Noisy states, late commands"),
        strict=True,
    ):
        each.axhline(setups.OPTIMUM, color="0.6", linewidth=1)
        each.set(title=title, xlabel="episode", ylabel="cost")
        each.xaxis.get_major_locator().set_params(integer=True)
        each.legend(fontsize=7, ncols=2)
    figure.suptitle("Dashed: adaptive horizon. Grey: the optimum.", fontsize=10)
    return figure


def write_figures(results: list[Data], folder: Path) -> list[Path]:
    """Draw every figure, and return the files."""
    paths = []
    for name, draw in (("samples", _samples), ("information", _information), ("costs", _costs)):
        paths.append(folder / f"{name}.png")
        with atomic_path(paths[-1]) as partial:
            draw(results).savefig(partial, format="png", dpi=100)
    return paths
