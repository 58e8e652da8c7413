"""Begins a search with the given backup gain, or with a stiffer one where that is too soft."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SafeMpcError
from ..arrays import Array
from ..safety.backup import lqr_gain
from ..safety.options import Outline
from ..safety.verification.loop import BackupLoop
from .rows import Rows, input_limits
from .search import Search

# The factors on the weights of the free positions that are tried, after the given gain.
_STIFFER = (5.0, 25.0)


class Begun(NamedTuple):
    """A search, its loop, and an outline with the weights of that loop's gain."""

    search: Search
    loop: BackupLoop
    outline: Outline


def _stiffer(loop: BackupLoop, outline: Outline, factor: float) -> tuple[BackupLoop, Outline]:
    """With an LQR gain for the loop's typical plant, which weighs the free positions more."""
    assert outline.weights is not None
    backup, size = loop.backup, len(loop.backup.setpoint)
    on_states: Array = outline.weights[0].copy()
    on_states[backup.free] *= factor
    family, on_inputs = backup.family, outline.weights[1]
    slope = family.dynamics.linearise(backup.anchor[family.held], loop.plants.centre).jacobian
    padded = np.pad(on_states, (0, size - len(on_states)))
    gain = lqr_gain(slope[:, :size], slope[:, size:], padded, on_inputs)
    return (
        replace(loop, backup=replace(backup, gain=gain)),
        replace(outline, weights=(on_states, on_inputs)),
    )


def _wanders(loop: BackupLoop, rows: Rows, bearable: float) -> bool:
    """Whether it takes more of a free position's room than is bearable, and than of any input's."""
    limits = loop.constraints.normals
    on_free = ~np.delete(limits, loop.backup.free, axis=1).any(axis=1)
    taken = rows.offsets[: len(limits)][on_free].max(initial=0.0)
    return bool(taken > max(rows.offsets[input_limits(loop)].max(), bearable))


def begin_search(
    loop: BackupLoop,
    outline: Outline,
    make: Callable[[BackupLoop], Search],
    bearable: float = 0.0,
) -> Begun:
    """A stiffer gain is tried if the plant falls, or if an unknown force makes it stray too far.

    `bearable` is the share of a position's room that it may always stray by.
    """
    found, failure = None, None
    for factor in (1.0, *(_STIFFER if outline.weights else ())):
        try:
            tried, weighted = _stiffer(loop, outline, factor) if factor > 1 else (loop, outline)
            (search := make(tried)).allow_for_wandering()
        except SafeMpcError as error:
            failure = failure or error
        else:
            found = Begun(search, tried, weighted)
            if (
                factor == 1
                and loop.plants.band.bound.any()
                and _wanders(tried, search.rows, bearable)
            ):
                continue
        if found:
            break
    if found is None:
        raise failure or SafeMpcError("no gain was tried")
    return found
