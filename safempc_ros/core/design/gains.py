"""Begins a search with the given backup gain, or with a stiffer one where that is too soft."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SafeMpcError
from ..arrays import TINY, Array
from ..safety.backup import lqr_gain
from ..safety.options import Outline
from ..safety.verification.loop import BackupLoop
from .rows import Rows, input_limits
from .search import Search

# The factors on the weights of the free positions that are tried, after the given gain.
_STIFFER = (5.0, 25.0)
# Rest points end short if they leave more than this share of the way.
_SHORT = 0.02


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


def _shortfall(rows: Rows, reach: Array | None) -> float:
    """By what share of the way from the setpoint the rest points end short of some positions."""
    if reach is None or not len(reach):
        return 0.0
    safe_set = rows.safe_set()
    backup = safe_set.backup
    last, home = safe_set.edges(reach[None])[0, backup.free], backup.home[backup.free]
    return float(np.linalg.norm(reach - last) / (np.linalg.norm(reach - home) + TINY))


def _begun(
    loop: BackupLoop,
    outline: Outline,
    make: Callable[[BackupLoop], Search],
    factors: Iterable[float],
) -> Begun:
    """With the first of these factors under which the plant does not fall."""
    failure = None
    for factor in factors:
        try:
            tried, weighted = _stiffer(loop, outline, factor) if factor > 1 else (loop, outline)
            (search := make(tried)).allow_for_wandering()
        except SafeMpcError as error:
            failure = failure or error
        else:
            return Begun(search, tried, weighted)
    raise failure or SafeMpcError("no gain was tried")


def begin_search(
    loop: BackupLoop,
    outline: Outline,
    make: Callable[[BackupLoop], Search],
    bearable: float = 0.0,
    reach: Array | None = None,
) -> Begun:
    """A stiffer gain is tried if the plant falls, or if an unknown force makes it stray too far.

    `bearable` is the share of a position's room that it may always stray by. Straying must not
    keep the rest points from the free positions in `reach` either.
    """
    factors = _STIFFER if outline.weights else ()
    first = _begun(loop, outline, make, (1.0, *factors))
    if first.loop is not loop or not (factors and loop.plants.band.bound.any()):
        return first
    wanders = _wanders(loop, first.search.rows, bearable)
    short = 0.0 if wanders else _shortfall(first.search.rows, reach)
    if not (wanders or short > _SHORT):
        return first
    try:
        stiffer = _begun(loop, outline, make, factors)
    except SafeMpcError:
        return first
    return stiffer if wanders or _shortfall(stiffer.search.rows, reach) < short / 2 else first
