"""Which certificates a new model keeps, and which one is searched for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import TINY, Array
from ...core.design.following import certificate_for, is_local
from ...core.model.curves import KINDS, KNOTS, POSITION
from ...core.safety.certificate import Certificate
from ...core.safety.certified import NO_SAFE_SET, under
from ...core.safety.system import System
from ...core.safety.verification.plants import Plants
from ...errors import SafeMpcError

#: Plants are compared at so many points.
POINTS = 240
# A search takes seconds. It is worth that if it has at most this share of the doubt of the last
# one, or if the data now reaches further by this share of the declared travel.
_NARROWER, _FURTHER = 0.75, 0.01
# Less will do for a set that cannot rest at the goal, since the data would never get there.
_NARROWER_IF_SHORT, _FURTHER_IF_SHORT = 0.93, 0.0
# The data speaks against some plants if it leaves them at more than this share of its points.
_CONTRADICTED = 0.02
# So it does where it leaves this many times their doubt.
_WIDER = 3.0
# From this novelty on the way to the goal, a set near the data gets there with its next search.
_NEARLY = 0.25
# A set for an undeclared force allows for this much more, so that it lasts for the next models.
_SPARE = 1.1


class Chosen(NamedTuple):
    """Certificates for the learned plants, the newest first, and one for more than those.

    `objection` is that of `Certified`.
    """

    narrow: list[Certificate]
    wide: list[Certificate]
    objection: str = ""

    def options(self) -> list[list[Certificate]]:
        """What a model could take. Among equally good ones, an earlier is to be preferred."""
        both = [[each, *self.wide] for each in self.narrow]
        # A planner goes for the set that reaches furthest, although that may be slower.
        alone = [[each] for each in self.narrow if self.wide and self.wide[0].number]
        return [*both, *alone, self.wide] if self.wide else both


def _hold(plants: Plants, newer: Plants, points: Array) -> bool:
    """Whether some plants still hold what a newer model finds likeliest, at the data's points.

    More data should narrow a model. One that is much wider has seen what those plants do not do.
    """
    (mean, doubt), (found, own) = plants.changes(points), newer.changes(points)
    beyond = (np.abs(found - mean) > doubt + np.minimum(own, doubt) / 2) | (own > _WIDER * doubt)
    return bool(beyond.any(axis=1).mean() <= _CONTRADICTED)


def still_holds(certificate: Certificate, plants: Plants, points: Array, alarmed: bool) -> bool:
    """For a new model's plants. After an alarm, none does that followed the last model."""
    if certificate.number <= 0:
        return not plants.exceed(certificate.loop.plants.hull)
    if alarmed or not _hold(certificate.loop.plants, plants, points):
        return False
    noisier = certificate.shaken_by(plants.shaking)
    return noisier is certificate or not noisier.check().failed.any()


def _is_worth_a_search(system: System, last: Certificate, plants: Plants, points: Array) -> bool:
    before, free = last.loop.plants, system.backup.free
    narrower, least = _NARROWER, _FURTHER
    if not last.safe_set.holds(last.loop.backup.rest_at(system.task.goal[free])[0]):
        narrower, least = _NARROWER_IF_SHORT, _FURTHER_IF_SHORT
    if last.number > 0:
        points = last.safe_set.points(np.random.default_rng(0), POINTS)
    if is_local(system, before):
        with np.errstate(invalid="ignore"):  # A joint without a force is known everywhere.
            further = (plants.band.known(0.0) - before.band.known(0.0))[:, free // 2] * [[-1], [1]]
        if (further > least * np.ptp(system.terminal.extent, axis=0)[free]).any():
            return True
    doubts = [each.changes(points)[1].mean(axis=0) for each in (plants, before)]
    return bool((doubts[0] / (doubts[1] + TINY)).mean() < narrower)


def _wide(system: System, plants: Plants, number: int) -> Certificate:
    """For the declared ranges and all that the data shows beyond them, anywhere."""
    hull, family = plants.hull, system.family
    lower, upper = hull.lower.copy(), hull.upper.copy()
    raised = family.unknown.start + np.flatnonzero((upper > family.upper)[family.unknown])
    lower[raised], upper[raised] = _SPARE * lower[raised], _SPARE * upper[raised]
    spared = Plants.declared(replace(hull, lower=lower, upper=upper))
    return certificate_for(system, spared, -number)


def _covers_the_task(system: System, plants: Plants) -> bool:
    """Whether the data reaches nearly all the way from the start to the goal."""
    band, task, joints = plants.band, system.task, system.backup.free // 2
    if band.grid is None:
        return True
    way = np.linspace(task.start, task.goal, KNOTS)[:, ::2]
    novelty = band.grid.lines(band.novelty[..., None], way[..., None].repeat(KINDS, axis=-1))
    known = (novelty[:, :, POSITION, 0] <= _NEARLY) | (band.bound == 0)
    return bool(known[:, joints].all())


def choose(
    system: System, plants: Plants, number: int, kept: list[Certificate], points: Array
) -> Chosen:
    """For the plants of a model with this version. Those that are `kept` still hold for them.

    The machine may be waiting, so the first search that succeeds is the last.
    """
    narrow = [each for each in kept if each.number > 0]
    wide = [each for each in kept if each.number <= 0]
    if not plants.exceed(system.family):
        wide = [system.declared]
    searches = []
    if not (narrow or wide) or _is_worth_a_search(system, (narrow or wide)[0], plants, points):
        searches.append(certificate_for)
    if not wide and is_local(system, plants):
        searches.insert(len(searches) if _covers_the_task(system, plants) else 0, _wide)
    failure, start = "", system.task.start
    for search in searches:
        try:
            found = search(system, plants, number)
        except SafeMpcError as error:
            failure = str(error)
            continue
        if narrow or wide or system.refusal(start) or not under(system, found).refusal(start):
            return Chosen([found, *narrow], wide) if found.number > 0 else Chosen(narrow, [found])
        failure = "the one that was found lacks the task's start"
    if narrow or wide:
        return Chosen(narrow, wide)
    return Chosen([], [system.declared], f"{NO_SAFE_SET}: {failure}")
