"""Proposes certificates that follow a learned model. `accept` judges them as it did the first.

Away from the data an unknown force keeps its whole bound. One convex set for all rest points would
have to allow for that everywhere. So the set for a learned force stays where the data is.
"""

from dataclasses import replace

import numpy as np

from ...errors import SafeMpcError
from ..arrays import TINY, Array
from ..model.curves import POSITION
from ..model.force import Band
from ..safety.backup import Resting
from ..safety.certificate import Certificate, accept
from ..safety.sets import Polytope
from ..safety.system import System
from ..safety.verification.endless import goes_round
from ..safety.verification.loop import BackupLoop
from ..safety.verification.plants import Plants
from .candidate import candidate
from .search import Effort, Search

# The machine may be waiting, so this gives up a little room for time.
_EFFORT = Effort(most=20, precise=4, clean=1, closed=True)
# A plant that is well known bears a backup policy that saturates for a moment.
_DEMAND = 1.4
_POINTS = 240
# Rest points stay within the first novelty, and states within the second.
_RESTING_NOVELTY, _MOVING_NOVELTY = 0.05, 0.25
# The travel reaches this share of the way into the declared one, and as far beyond its own home.
_OVERLAP = 0.1


def is_local(system: System, plants: Plants) -> bool:
    """Whether their set stays near the data."""
    return bool(np.isfinite(plants.band.known(0.0)[:, system.backup.free // 2]).any())


def _travel(system: System, plants: Plants) -> Array:
    """It shares rest points with the declared set, so that plans can pass from one to the other."""
    declared, free = system.declared.safe_set, system.backup.free
    travel = plants.band.known(_RESTING_NOVELTY)[:, free // 2]
    home = declared.backup.home[free]
    nearest = declared.edges(np.clip(home, *travel)[None])[0, free]
    shared = nearest + _OVERLAP * (home - nearest) * (nearest != np.clip(home, *travel))
    return np.array([np.minimum(travel[0], shared), np.maximum(travel[1], shared)])


def _smoothed(loop: BackupLoop, band: Band) -> Band:
    """The force that rest points lean against: its mean over where the plant may come to stand.

    Leaning against cogging at the rest point would double it half a tooth away.
    """
    if band.grid is None:
        return band
    family, mean = band.family, band.mean.copy()
    pushed = family.dynamics.linearise(loop.backup.home[family.held], family.middle).sensitivity
    held = np.linalg.solve(np.eye(len(pushed)) - loop.closed_loop, pushed[:, family.unknown])
    strays = np.abs(held[: family.dynamics.outputs : 2]) @ (band.swing[:, POSITION] / 2)
    for joint, knots in enumerate(band.grid.knots[:, POSITION]):
        weights = np.exp(-((np.subtract.outer(knots, knots) / (strays[joint] + TINY)) ** 2))
        mean[joint, POSITION] = weights @ mean[joint, POSITION] / weights.sum(axis=1)
    return replace(band, mean=mean)


def _loop(system: System, plants: Plants, travel: Array) -> BackupLoop:
    """The declared policy and observer around other plants, with rest points that suit those."""
    loop, n = system.declared.loop, system.prior.outputs
    inset = np.nan_to_num(_OVERLAP * np.ptp(travel, axis=0), posinf=0.0)
    position = np.clip(loop.backup.home[loop.backup.free], travel[0] + inset, travel[1] - inset)
    backup = loop.backup.resting_with(
        Resting(plants.centre, _smoothed(loop, plants.band)), position
    )
    if not (
        (loop.constraints.excess(backup.home[:n]) < 0).all()
        and (backup.limits.excess(backup.rest_input) < 0).all()
    ):
        raise SafeMpcError("the learned plant cannot rest at the backup setpoint")
    points = system.declared.safe_set.points(np.random.default_rng(0), _POINTS)
    observer = loop.observer.among(plants.span, system.family.middle, system.noise, points)
    return replace(loop, backup=backup, observer=observer, plants=plants)


def _near_the_data(plants: Plants, free: Array, travel: Array, names: tuple[str, ...]) -> Polytope:
    """Limits on s, a little beyond the travel."""
    ends = np.outer([-np.inf, np.inf], np.ones(len(names)))
    moving, resting = map(plants.band.known, (_MOVING_NOVELTY, _RESTING_NOVELTY))
    with np.errstate(invalid="ignore"):
        ends[:, free] = travel + np.nan_to_num(moving - resting)[:, free // 2]
    box = Polytope.box(ends[0], ends[1], names)
    return replace(box, labels=tuple(f"the end of the data at {label}" for label in box.labels))


def certificate_for(system: System, plants: Plants, number: int) -> Certificate:
    """It raises `SafeMpcError` if none is found."""
    outline, travel = system.outline, _travel(system, plants)
    assert outline is not None
    loop = _loop(system, plants, travel)
    near = _near_the_data(plants, loop.backup.free, travel, outline.names)
    outline = replace(outline, caps=outline.caps.intersect(near))
    well_known = number > 0 and not is_local(system, plants)
    demand = _DEMAND if well_known and not outline.decoupled else 1.0
    rows = candidate(loop, outline, travel, demand)
    search = Search(loop, rows, outline.names, outline.decoupled, lambda news: None, _EFFORT)
    search.allow_for_wandering()
    try:
        found = accept(loop, search.propose, system.state_names)
    except np.linalg.LinAlgError as error:
        raise SafeMpcError(f"the search broke down ({error})") from None
    endless = () if is_local(system, plants) else system.turns.endless
    if not all(goes_round(found.safe_set, k) for k in endless):
        raise SafeMpcError("a joint that turns freely could no longer go all the way round")
    return replace(found, number=number)
