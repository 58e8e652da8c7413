"""Draws cases on the safe set's boundary, and breeds new ones from those that did worst."""

import daqp
import numpy as np

from ...core.arrays import Array
from ...core.safety.system import System
from ...plants.loader import Plant
from .backup_runs import Cases, steps_to_shrink
from .world.truth import draw_shares

_CORNER_SHARE = 0.8
# A slow fall needs a corner that lasts. So in this share of the cases nothing jumps, and in the
# others it may wait for so many of the typical plant's settling times.
_STEADY_SHARE, _LONGEST_WAIT = 1 / 3, 4
# A child takes each value of its plant, and each habit, from a stranger with this chance.
_MUTATION = 0.2
# Its start and its rest point move at least this share of the way to or from the stranger's.
_LEAST_STEP = 0.03
# Its start is aimed this far out, so that it tends to edges and vertices.
_OVERSHOOT = 1.2


def draw_cases(plant: Plant, rng: np.random.Generator, count: int) -> Cases:
    """Independent cases, most of them on corners."""
    starts, rests = plant.system.terminal.sample(rng, count)
    some = rng.permutation(len(starts))[:count]
    longest = _LONGEST_WAIT * steps_to_shrink(plant.system, 100)
    spread = rng.random(count) / (1 - _STEADY_SHARE)
    jump_steps = np.where(spread < 1, np.ceil(longest**spread), np.inf)
    shares = draw_shares(plant, rng, count, _CORNER_SHARE)
    lateness = rng.choice([0.0, 1.0, 1.0, -1.0], count)
    return Cases(starts[some], rests[some], shares, lateness, jump_steps)


def breed(system: System, parents: Cases, strangers: Cases, rng: np.random.Generator) -> Cases:
    """For each pair a case near the parent, with a little of the stranger."""
    count, state_at = len(parents.starts), system.backup.state_at

    def mixed(own: Array, other: Array) -> Array:
        return np.where(rng.random(own.shape) < _MUTATION, other, own)

    def moved(own: Array, other: Array) -> Array:
        shares = _LEAST_STEP ** rng.random((count, 1))
        return np.asarray(own + shares * rng.choice([-1, 1], (count, 1)) * (other - own))

    free = system.backup.free
    positions = moved(parents.rests[:, free], strangers.rests[:, free])
    positions = np.clip(positions, *system.terminal.extent[:, free])
    rests = np.array(
        [_rest_at(system, *pair) for pair in zip(positions, parents.rests, strict=True)]
    )
    aims = moved(*(each.starts - state_at(each.rests) for each in (parents, strangers)))
    return Cases(
        _on_the_boundary(system, rests, _OVERSHOOT * aims),
        rests,
        mixed(parents.shares, strangers.shares),
        mixed(parents.lateness, strangers.lateness),
        mixed(parents.jump_steps, strangers.jump_steps),
    )


def _rest_at(system: System, position: Array, otherwise: Array) -> Array:
    """The rest point at some free positions, if the safe set has one there."""
    rest = system.backup.rest_at(position)[0]
    return rest if system.terminal.contains(system.backup.state_at(rest), rest) else otherwise


def _on_the_boundary(system: System, rests: Array, aims: Array) -> Array:
    """For each offset from a rest point, a state near it on the safe set's boundary."""
    rows = system.terminal.relative.select(system.terminal.on_state)
    centres, scale = system.backup.state_at(rests), np.ptp(system.terminal.extent, axis=0)
    rooms = np.maximum(-rows.excess(np.hstack([centres, rests])), 1e-12)
    normals, eye = rows.normals[:, : len(scale)] * scale, np.eye(len(scale))
    # The nearest point of the set is often a vertex, which a ray would never meet.
    offsets = aims / scale
    for k, room in enumerate(rooms):
        nearest, _, status, _ = daqp.solve(eye, -offsets[k], normals, room)
        if status > 0 and nearest.any():
            offsets[k] = nearest
    stretch = (offsets @ normals.T / rooms).max(axis=1, keepdims=True)
    return np.asarray(centres + scale * offsets / stretch)
