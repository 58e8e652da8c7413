"""The report's figures of what was learned. Each is None if the recording has nothing for it."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...core.arrays import Array
from ...core.model.curves import KINDS
from ...core.model.learned import Model, Transitions
from ...core.planning.planner import ROAMING
from ...core.planning.usable import usable
from ...core.safety.certified import certificates_of, under
from ...core.safety.safe_set import SafeSet
from ...core.safety.tube import Tube
from ...learning.estimates import estimates
from ...learning.forces.shown import Shown, curve, shown_forces
from ..replay import Replay
from .drawing import BLUE, GREEN, RED, legend_above, panels
from .units import Units

_COLUMNS = 4
_BINS = 25
_RESTS, _PLACES = 400, 150


class _Style(NamedTuple):
    label: str
    colour: str
    line: str


_BEFORE = _Style("before", "#777777", "-")
_NARROW = _Style("after, for the learned plants", BLUE, "-")
_WIDE = _Style("after, for any allowed plant", "#8cc2e0", "--")


def _last_model(replay: Replay) -> Model | None:
    model = replay.models[-1][1] if replay.models else None
    return model if model and model.physics and model.version else None


def parameters(replay: Replay) -> Figure | None:
    """Each parameter's interval, by the last episode that had ended before its model."""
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
        # Alarms lead to more than one model in an episode.
        places = [
            each + episodes[:k].count(each) / (episodes.count(each) + 1)
            for k, each in enumerate(episodes)
        ]
        panel.errorbar(places, values, margins, fmt=".", color=BLUE, capsize=3, label="learned")
        ends = np.hstack([lower, upper, values, *(each.ends for each in own if each.determined)])
        room = 0.1 * np.ptp(ends)
        panel.set(xlabel="after episode", xlim=(min(episodes) - 0.6, max(episodes) + 1))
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


def _stoppable(safe_set: SafeSet, position: int) -> tuple[Array, Array, Array]:
    """Places of a joint, and its lowest and highest speed in the set while the others rest."""
    rows, backup = safe_set.rows, safe_set.backup
    rests = safe_set.sample_rests(np.random.default_rng(0), _RESTS)
    pairs = np.hstack([backup.state_at(rests), rests])
    first, last = safe_set.extent[:, position]
    places, by_speed = np.linspace(first, last, _PLACES), rows.normals[:, position + 1]
    ends = np.full((2, _PLACES), np.nan)
    for k, place in enumerate(places):
        pairs[:, position] = place
        room = -rows.excess(pairs)
        low = (room[:, by_speed < 0] / by_speed[by_speed < 0]).max(axis=1)
        high = (room[:, by_speed > 0] / by_speed[by_speed > 0]).min(axis=1)
        if (some := (low <= high) & (room[:, by_speed == 0] >= 0).all(axis=1)).any():
            ends[:, k] = low[some].min(), high[some].max()
    return places, ends[0], ends[1]


def usable_ranges(replay: Replay) -> Figure | None:
    """What the safe set leaves of each joint: before any data, and under the last model's sets.

    On the left is its travel. For a free position, that is where plans can hold the plant.
    """
    system, model, units = replay.system, _last_model(replay), Units(replay.document)
    if model is None:
        return None
    tubes = [(_BEFORE, Tube(system, system.initial_model()))]
    for each in certificates_of(system, model):
        tubes.append((_NARROW if each.number > 0 else _WIDE, Tube(under(system, each), model)))
    names, goals = system.state_names, np.unique(replay.goals, axis=0)
    figure, axes = panels(len(names) // 2, 2, 1.1 * len(names) + 0.6)
    travels = [usable(tube) for _, tube in tubes]
    for k in range(0, len(names), 2):
        bars, plane, name = axes[k], axes[k + 1], names[k]
        for row, ((style, tube), travel) in enumerate(zip(tubes, travels, strict=True)):
            low, high = travel[name].ends
            bars.barh(-row, high - low, left=low, color=style.colour, label=style.label)
            plane.fill_between(
                *_stoppable(tube.system.terminal, k),
                facecolor=(*to_rgb(style.colour), 0.15),
                edgecolor=style.colour,
                linestyle=style.line,
            )
        for end in filter(np.isfinite, travels[0][name].declared):
            bars.axvline(end, color=RED, linestyle="--", linewidth=1, label="limit")
        if k in system.backup.free and system.task.objective not in ROAMING:
            for panel, height in ((bars, 0.7), (plane, 0.0)):
                heights = np.full(len(goals), height)
                panel.plot(goals[:, k], heights, "v", color=GREEN, markersize=4, label="goal")
        bars.use_sticky_edges = False
        bars.set_yticks([])
        bars.spines["left"].set_visible(False)
        for panel in (bars, plane):
            panel.set_xlabel(units(name), parse_math=False)
        plane.set_ylabel(units(names[k + 1]), parse_math=False)
    axes[0].set_title("Travel", fontsize="medium")
    axes[1].set_title("From where it can stop, with the other joints at rest", fontsize="medium")
    legend_above(figure, *axes)
    return figure
