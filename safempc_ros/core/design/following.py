"""Proposes certificates that follow a learned model. `accept` judges them as it did the first.

Away from the data an unknown force keeps its whole bound. One convex set for all rest points would
have to allow for that everywhere. So the set for a learned force stays where the data is.
"""

from dataclasses import replace

import numpy as np

from ...errors import SafeMpcError
from ..arrays import TINY, Array
from ..model.curves import POSITION, SPEED
from ..model.force import Band
from ..safety.backup import Resting
from ..safety.certificate import Certificate, accept
from ..safety.sets import Polytope, half_widths
from ..safety.system import System
from ..safety.verification.endless import goes_round
from ..safety.verification.loop import BackupLoop
from ..safety.verification.plants import Plants
from .candidate import candidate
from .gains import begin_search
from .search import Effort, Search

_EFFORT = Effort(most=20, precise=5, clean=1, closed=True)
# The machine may be waiting. Rounds take long with a force, or in a set of many rows, so a little
# room is then given up for time.
_HASTY, _FEW_ROWS = _EFFORT._replace(most=14, precise=1, deeper=0.07, blunt=0.94), 160
_WITH_FORCE = _HASTY._replace(lenient=True)
# A plant that is driven in every joint overshoots and does not fall, so deeper cuts spare the rest.
_WITH_FORCE_IF_DRIVEN = _WITH_FORCE._replace(precise=2, deeper=0.12)
# A learned plant bears a backup policy that saturates for a moment. One that is driven in every
# joint bears more, since none of its joints has to be balanced through another.
_DEMAND, _DEMAND_IF_DRIVEN = 1.4, 1.8
_POINTS = 240
# Rest points stay within this novelty.
_RESTING_NOVELTY = 0.05
# Positions stay within this one, where the force is above this share of its bound.
_MOVING_NOVELTY, _LEANING = 0.9, 1 / 3
# Speeds stay within this multiple of those in the data, with the observer's error.
_FASTER = 2.5
# The travel reaches this share of the way into the declared one.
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

    Leaning against cogging at the rest point would double it half a tooth away. And rest points
    further on would ask for the same input as nearer ones, so that a solver stops at the first.
    """
    if band.grid is None:
        return band
    family, mean = band.family, band.mean.copy()
    pushed = family.dynamics.linearise(loop.backup.home[family.held], family.middle).sensitivity
    held = np.linalg.solve(np.eye(len(pushed)) - loop.closed_loop, pushed[:, family.unknown])
    strays = np.abs(held[: family.dynamics.outputs : 2]) @ band.swing[:, POSITION]
    for joint, knots in enumerate(band.grid.knots[:, POSITION]):
        weights = np.exp(-((np.subtract.outer(knots, knots) / (strays[joint] + TINY)) ** 2))
        mean[joint, POSITION] = weights @ mean[joint, POSITION] / weights.sum(axis=1)
    return replace(band, mean=mean)


def _loop(system: System, plants: Plants, travel: Array) -> BackupLoop:
    """The declared policy and observer around other plants, with rest points that suit those."""
    loop, n = system.declared.loop, system.prior.outputs
    position = loop.backup.home[loop.backup.free]
    local = np.isfinite(travel).all(axis=0)
    within = travel.clip(*system.declared.safe_set.extent[:, loop.backup.free])
    position[local] = within.mean(axis=0)[local]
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


def _near_the_data(loop: BackupLoop, travel: Array, names: tuple[str, ...]) -> Polytope:
    """Limits on s: on the speeds, and on positions where the data ends under a large force.

    Beyond such an end the force may be the opposite of what the rest points lean against.
    """
    band, free = loop.plants.band, loop.backup.free
    ends = np.outer([-np.inf, np.inf], np.ones(len(names)))
    if band.grid is not None:
        for k, position in enumerate(free):
            joint = position // 2
            if band.bound[joint]:
                curve = band.grid.knots[joint, POSITION], band.mean[joint, POSITION]
                leans = np.abs(np.interp(travel[:, k], *curve)) > _LEANING * band.bound[joint]
                beyond = (
                    band.known(_MOVING_NOVELTY)[:, joint] - band.known(_RESTING_NOVELTY)[:, joint]
                )
                ends[leans, position] = (travel[:, k] + beyond)[leans]
        seen = np.abs(band.grid.knots).max(axis=2, where=band.novelty == 0, initial=0.0)[:, SPEED]
        seen += half_widths(loop.observer.error)[1 : 2 * len(seen) : 2]
        ends[:, 1 : 2 * len(seen) : 2] = np.outer([-_FASTER, _FASTER], seen)
    box = Polytope.box(ends[0], ends[1], names)
    return replace(box, labels=tuple(f"the end of the data at {label}" for label in box.labels))


def certificate_for(system: System, plants: Plants, number: int) -> Certificate:
    """It raises `SafeMpcError` if none is found."""
    outline, travel, demand = system.outline, _travel(system, plants), 1.0
    assert outline is not None
    loop = _loop(system, plants, travel)
    near = _near_the_data(loop, travel, outline.names)
    outline = replace(outline, caps=outline.caps.intersect(near))
    if number > 0 and not outline.decoupled:
        demand = _DEMAND_IF_DRIVEN if system.backup.drives_every_joint else _DEMAND
    effort = _EFFORT if len(system.declared.safe_set.rows.limits) <= _FEW_ROWS else _HASTY
    if plants.band.bound.any():
        effort = _WITH_FORCE_IF_DRIVEN if system.backup.drives_every_joint else _WITH_FORCE

    reach = system.task.goal[system.backup.free].clip(*travel) if is_local(system, plants) else None

    def search_for(tried: BackupLoop) -> Search:
        rows = candidate(tried, outline, travel, demand)
        return Search(tried, rows, outline.names, outline.decoupled, lambda _: None, effort)

    try:
        search, loop, _ = begin_search(loop, outline, search_for, reach=reach)
        found = accept(loop, search.propose, system.state_names)
    except np.linalg.LinAlgError as error:
        raise SafeMpcError(f"the search broke down ({error})") from None
    endless = () if is_local(system, plants) else system.turns.endless
    if not all(goes_round(found.safe_set, k) for k in endless):
        raise SafeMpcError("a joint that turns freely could no longer go all the way round")
    return replace(found, number=number)
