"""The report's figures of what was learned. Each is None if the recording has nothing for it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...core.arrays import Array
from ...core.model.curves import KINDS
from ...core.model.learned import Model, Transitions
from ...core.planning.usable import usable
from ...core.safety.certified import certificates_of, under
from ...core.safety.tube import Tube
from ...learning.estimates import estimates
from ...learning.forces.shown import Shown, curve, shown_forces
from ..replay import Replay
from .drawing import BLUE, GREEN, RED, legend_above, panels
from .units import Units

_COLUMNS = 4
_BINS = 25


def _last_model(replay: Replay) -> Model | None:
    model = replay.models[-1][1] if replay.models else None
    return model if model and model.physics and model.version else None


def parameters(replay: Replay) -> Figure | None:
    """Each parameter's interval, by the episode in which its model was first used."""
    system, units = replay.system, Units(replay.document)
    found = [
        (episode, each)
        for episode, model in replay.models
        for each in (estimates(system, model) if model.version else [])
    ]
    names = list(dict.fromkeys(each.name for _, each in found))
    if not names:
        return None
    rows = -(-len(names) // _COLUMNS)
    figure, axes = panels(rows, min(len(names), _COLUMNS), 2.2 * rows + 0.5)
    for panel, name in zip(axes, names, strict=False):
        episodes, own = zip(*(pair for pair in found if pair[1].name == name), strict=True)
        lower, upper = own[0].lower, own[0].upper
        values, margins = np.array([[each.value, each.margin] for each in own]).T
        panel.axhspan(lower, upper, color="0.92", label="declared range")
        panel.errorbar(episodes, values, margins, fmt=".", color=BLUE, capsize=3, label="learned")
        ends = np.hstack([lower, upper, values, *(each.ends for each in own if each.determined)])
        room = 0.1 * np.ptp(ends)
        panel.set(xlabel="episode", xlim=(min(episodes) - 0.6, max(episodes) + 0.6))
        panel.set_ylim(ends.min() - room, ends.max() + room)
        panel.set_ylabel(units(name, "\n"), parse_math=False)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for panel in axes[len(names) :]:
        panel.set_visible(False)
    legend_above(figure, axes[0])
    return figure


def _draw_data(panel: Axes, places: Array, values: Array, weights: Array) -> None:
    """Single steps can be very noisy, so their weighted means go on top."""
    panel.plot(places, values, ".", color="0.75", markersize=2, label="single steps", zorder=0)
    bins = np.digitize(places, np.linspace(places.min(), places.max(), _BINS + 1)[1:-1])
    sums = np.array([np.bincount(bins, weights * each) for each in (1.0, places, values)])
    sums = sums[:, sums[0] > 0]
    panel.plot(*sums[1:] / sums[0], "o", color="black", markersize=2.5, label="their means")


def _draw_curve(
    panel: Axes, replay: Replay, model: Model, shown: Shown, joint: int, kind: int
) -> None:
    places, told = shown.arguments[:, joint, kind], shown.weights[:, joint] > 0
    along, force = curve(replay.system, model, joint, kind)
    panel.fill_between(along, force.lower, force.upper, color=BLUE, alpha=0.2, label="allowed for")
    panel.plot(along, force.mean, color=BLUE, label="learned")
    if told.any():
        values = np.interp(places, along, force.mean) + shown.residuals[:, joint]
        _draw_data(panel, places[told], values[told], shown.weights[told, joint])


def forces(replay: Replay) -> Figure | None:
    """What the equations lack, by the last model, against each joint's position, speed and input.

    The other two are held at those of rest, and their share is taken out of the data.
    """
    system, model, units = replay.system, _last_model(replay), Units(replay.document)
    if model is None or not replay.transitions:
        return None
    family, inputs = system.family, dict(zip(system.family.driven, system.input_names, strict=True))
    shown = shown_forces(system, model, Transitions.stack(replay.transitions))
    joints, bounds = len(family.reads), np.maximum(family.upper[family.unknown], model.found_forces)
    figure, axes = panels(joints, KINDS, 2.3 * joints + 0.5)
    for joint, row in enumerate(axes.reshape(joints, KINDS)):
        names = *system.state_names[2 * joint : 2 * joint + 2], inputs.get(joint)
        for kind, (panel, name) in enumerate(zip(row, names, strict=True)):
            if name is None:
                panel.set_visible(False)
                continue
            _draw_curve(panel, replay, model, shown, joint, kind)
            panel.set_xlabel(units(name), parse_math=False)
            if bounds[joint]:
                panel.set_ylim(-1.6 * bounds[joint], 1.6 * bounds[joint])
        row[0].set_ylabel(units.force(joint), parse_math=False)
    legend_above(figure, axes[0])
    return figure


def usable_ranges(replay: Replay) -> Figure | None:
    """What the safe set leaves of each state: before any data, and under the last model's sets.

    For a free position, that is where plans can hold the plant.
    """
    system, model, units = replay.system, _last_model(replay), Units(replay.document)
    if model is None:
        return None
    bars = [("before", "0.6", usable(Tube(system, system.initial_model())))]
    for each in certificates_of(system, model):
        label = (
            "after, for the learned plants" if each.number > 0 else "after, for any allowed plant"
        )
        bars.append(
            (
                label,
                BLUE if each.number > 0 else "#8cc2e0",
                usable(Tube(under(system, each), model)),
            )
        )
    names, goals = system.state_names, np.unique(replay.goals, axis=0)
    figure, axes = panels(len(names) // 2, 2, 0.6 * len(names) + 0.6)
    for k, (panel, name) in enumerate(zip(axes, names, strict=True)):
        for row, (label, colour, found) in enumerate(bars):
            low, high = found[name].ends
            panel.barh(-row, high - low, left=low, color=colour, label=label)
        for end in filter(np.isfinite, bars[0][2][name].declared):
            panel.axvline(end, color=RED, linestyle="--", linewidth=1, label="limit")
        if k in system.backup.free:
            panel.plot(
                goals[:, k], np.full(len(goals), 0.7), "v", color=GREEN, markersize=4, label="goal"
            )
        panel.use_sticky_edges = False
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        panel.set_xlabel(units(name), parse_math=False)
    legend_above(figure, *axes)
    return figure
