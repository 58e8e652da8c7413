"""The report's figures."""

from collections.abc import Callable

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.special import erf

from ...core.planning.planner import ROAMING
from ...core.safety.certified import certificates_of, under
from ..replay import Replay
from . import learned
from .drawing import BLUE, GREEN, ORANGE, RED, legend_above, panels
from .units import Units

COLOURS = {"planned": BLUE, "fallback": ORANGE, "backup": "#6a3d9a", "stop": RED}
_MOST_POINTS = 20_000
_MOST_TUBES = 150
_MOST_RESTS = 3


def timeline(replay: Replay) -> Figure:
    """States and inputs by mode, with their goals, rest points and limits. Episodes are shaded."""
    stride, units = len(replay.steps) // _MOST_POINTS + 1, Units(replay.document)
    system, steps = replay.system, replay.steps[::stride]
    names, times = system.state_names + system.input_names, np.array([step.time for step in steps])
    values, modes = (
        np.array([[*step.state, *step.input] for step in steps]),
        np.array([step.mode for step in steps]),
    )
    limits = np.hstack([system.state_constraints.bounds(), system.input_constraints.bounds()])
    running = np.array([step.phase == "episode" for step in steps])
    figure, axes = panels(len(names), 1, 1.25 * len(names) + 0.6, sharex=True)
    for each, name, series, ends in zip(axes, names, values.T, limits.T, strict=True):
        each.fill_between(times, 0, 1, running, color="0.95", transform=each.get_xaxis_transform())
        each.plot(times, series, color="0.75", linewidth=0.6)
        for mode, colour in COLOURS.items():
            each.plot(
                times[modes == mode],
                series[modes == mode],
                ".",
                color=colour,
                markersize=3,
                label=mode,
            )
        for end in ends[np.isfinite(ends)]:
            each.axhline(end, color=RED, linestyle="--", linewidth=1)
        each.set_ylabel(units(name, "\n"), parse_math=False)
    rests = np.array([step.rest for step in steps]).T
    for each, series in zip(axes[: len(rests) : 2], rests[::2], strict=True):
        each.plot(times, series, color=GREEN, linewidth=0.8, label="rest point")
    if system.task.objective not in ROAMING:
        for each, goals in zip(axes[::2], np.array(replay.goals[::stride]).T[::2], strict=False):
            each.plot(times, goals, ":", color="black", linewidth=1, label="goal")
    axes[-1].set_xlabel("time (s)")
    legend_above(figure, *axes)
    return figure


def phase_planes(replay: Replay) -> Figure:
    """Per joint: the measured states, some certified tubes, and shadows of the last safe set."""
    system, count = replay.system, replay.system.prior.outputs // 2
    states = np.array(
        [step.state for step in replay.steps[:: len(replay.steps) // _MOST_POINTS + 1]]
    )
    plans = replay.plans[:: len(replay.plans) // _MOST_TUBES + 1]
    if replay.models:
        system = under(system, certificates_of(system, replay.models[-1][1])[0])
    rests = np.array([getattr(plan, "rest", system.backup.home) for plan in plans])
    rests = np.vstack(
        [system.backup.home, *(each for each in rests if system.terminal.holds(each))]
    )
    rests = np.unique(rests[np.linspace(0, len(rests) - 1, _MOST_RESTS).astype(int)], axis=0)
    angles, units = np.linspace(0, 2 * np.pi, 73), Units(replay.document)
    circle, (lower, upper) = np.array([np.cos(angles), np.sin(angles)]), system.terminal.extent
    figure, axes = panels(-(-count // 2), min(count, 2), 4.2 * -(-count // 2))
    for joint, each in enumerate(axes[:count]):
        pair = slice(2 * joint, 2 * joint + 2)
        directions = circle.T @ np.eye(system.prior.states)[pair] / (upper - lower)
        for k, rest in enumerate(rests):
            towards = system.terminal.towards(rest)
            outline = [
                point[pair] for row in directions if (point := towards.extreme(row)) is not None
            ]
            label = "safe set around a rest point (projected)" if k == 0 else None
            each.fill(*np.reshape(outline, (-1, 2)).T, color=GREEN, alpha=0.13, label=label)
        rings = []
        for plan in plans:
            for centre, shape in zip(plan.centres[1:], plan.shapes[1:], strict=True):
                values, vectors = np.linalg.eigh(shape[pair, pair])
                rings.append(centre[pair] + (vectors * np.sqrt(np.abs(values)) @ circle).T)
        each.add_collection(
            LineCollection(rings, colors=BLUE, linewidths=0.5, alpha=0.4, label="certified tubes")
        )
        each.plot(*states[:, pair].T, ".", color="black", markersize=2, label="states")
        if system.task.objective not in ROAMING:
            goals = np.unique(replay.goals, axis=0)[:, pair]
            each.plot(*goals.T, "*", color=ORANGE, markersize=5, label="goals")
        each.set_xlabel(units(system.state_names[2 * joint]), parse_math=False)
        each.set_ylabel(units(system.state_names[2 * joint + 1]), parse_math=False)
    legend_above(figure, *axes)
    return figure


def costs(replay: Replay) -> Figure:
    """The cost of each episode."""
    figure, (axes,) = panels(1, 1, 2.6)
    numbers = np.arange(1, len(replay.episodes) + 1)
    bars = axes.bar(
        numbers, [episode["cost"] for episode in replay.episodes], color=COLOURS["planned"]
    )
    if len(numbers) <= 20:
        axes.bar_label(bars, fmt="%.1f")
        axes.set_xticks(numbers, [str(episode["number"]) for episode in replay.episodes])
    axes.set(xlabel="episode", ylabel="cost (weighted squares)")
    return figure


def calibration(replay: Replay) -> Figure:
    """The share of one-step errors that each interval claims to hold, against the share it held."""
    figure, (axes,) = panels(1, 1, 3.4)
    widths = np.linspace(0, 4, 81)
    axes.plot([0, 1], [0, 1], "--", color="0.5", label="exact; above is cautious")
    for name, errors in zip(
        replay.system.state_names, np.transpose(replay.standard_errors), strict=False
    ):
        if np.isnan(errors).all():  # No sensor reports this state.
            continue
        axes.plot(
            erf(widths / 2**0.5),
            np.searchsorted(np.sort(errors), widths) / len(errors),
            label=name.replace("$", ""),
        )
    axes.set(xlabel="stated probability", ylabel="observed share")
    axes.legend(frameon=False)
    return figure


def timing(replay: Replay) -> Figure:
    """Solve times and tick jitter."""
    figure, axes = panels(1, 3, 2.8)
    titles = {
        "solve_ms": "solve time",
        "tick_delay_ms": "tick jitter",
        "lateness_ms": "command lateness",
    }
    for each, (name, title) in zip(axes, titles.items(), strict=True):
        each.hist(
            np.nan_to_num([getattr(step, name) for step in replay.steps], posinf=0, neginf=0),
            40,
            color=COLOURS["planned"],
        )
        each.set(xlabel=f"{title} (ms)")
    axes[0].set_ylabel("steps")
    axes[2].axvline(1e3 * replay.system.timing.jitter, color=RED, linestyle="--", label="declared")
    axes[2].legend(frameon=False)
    return figure


FIGURES: dict[str, Callable[[Replay], Figure | None]] = {
    "States and inputs": timeline,
    "Tubes and the safe set": phase_planes,
    "Cost per episode": costs,
    "Parameters": learned.parameters,
    "Unknown forces": learned.forces,
    "The usable set": learned.usable_ranges,
    "Calibration": calibration,
    "Timing": timing,
}
