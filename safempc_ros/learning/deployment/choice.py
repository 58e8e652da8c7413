"""What a fitted model is deployed with, and whether it is: it must not control worse."""

from dataclasses import replace

import numpy as np

from ...core.arrays import TINY, Array
from ...core.design.following import certificate_for, is_local
from ...core.model.learned import Model, Transitions
from ...core.safety.certificate import Certificate
from ...core.safety.certified import certificates_of, plants_of, with_certificates
from ...core.safety.system import System
from ...core.safety.verification.plants import Plants
from ...errors import SafeMpcError
from ..verdict import Verdict
from .rehearsal import move_for, rehearse

_POINTS = 240
# A search takes seconds. It is worth that if it has at most this share of the doubt of the last
# one, or if the data now reaches further by this share of the declared travel.
_NARROWER, _FURTHER = 0.75, 0.01
# The data speaks against some plants if it leaves them at more than this share of its points.
_CONTRADICTED = 0.02
# A set for an undeclared force allows for this much more, so that it lasts for the next models.
_SPARE = 1.1
#: A model may cost this many times what the one in use does, since rehearsals have noise.
AS_GOOD = 1.015


def _hold(plants: Plants, newer: Plants, points: Array) -> bool:
    """Whether some plants still hold what a newer model finds likeliest, at the data's points."""
    (mean, doubt), (found, own) = plants.changes(points), newer.changes(points)
    return bool((np.abs(found - mean) > doubt + own / 2).any(axis=1).mean() <= _CONTRADICTED)


def _still_holds(certificate: Certificate, plants: Plants, points: Array, alarmed: bool) -> bool:
    if certificate.number <= 0:
        return not plants.exceed(certificate.loop.plants.hull)
    return not alarmed and _hold(certificate.loop.plants, plants, points)


def _is_worth_a_search(system: System, last: Certificate, plants: Plants, points: Array) -> bool:
    before, free = last.loop.plants, system.backup.free
    if last.number > 0:
        points = last.safe_set.points(np.random.default_rng(0), _POINTS)
    if is_local(system, before):
        with np.errstate(invalid="ignore"):  # A joint without a force is known everywhere.
            further = (plants.band.known(0.0) - before.band.known(0.0))[:, free // 2] * [[-1], [1]]
        if (further > _FURTHER * np.ptp(system.terminal.extent, axis=0)[free]).any():
            return True
    doubts = [each.changes(points)[1].mean(axis=0) for each in (plants, before)]
    return bool((doubts[0] / (doubts[1] + TINY)).mean() < _NARROWER)


def _wide(system: System, plants: Plants, kept: list[Certificate], number: int) -> Certificate:
    """For the declared ranges and all that the data shows beyond them, anywhere."""
    for each in kept:
        if each.number <= 0:
            return each
    hull, family = plants.hull, system.family
    lower, upper = hull.lower.copy(), hull.upper.copy()
    raised = family.unknown.start + np.flatnonzero((upper > family.upper)[family.unknown])
    lower[raised], upper[raised] = _SPARE * lower[raised], _SPARE * upper[raised]
    return certificate_for(
        system, Plants.declared(replace(hull, lower=lower, upper=upper)), -number
    )


def _certificates(
    system: System, model: Model, kept: list[Certificate], points: Array
) -> tuple[list[Certificate], list[str]]:
    """The model's, the boldest first, and warnings. Those that are `kept` still hold."""
    plants, wide, warnings = plants_of(system, model), [system.declared], []
    undeclared = plants.exceed(system.family)
    if undeclared and is_local(system, plants):
        try:
            wide = [_wide(system, plants, kept, model.version)]
        except SafeMpcError as error:
            warnings.append(f"no safe set allows for this away from the data: {error}")
    narrow = [each for each in kept if each.number > 0][:1]
    needed = undeclared and not (narrow or wide[0].number)
    if needed or _is_worth_a_search(system, (narrow or wide)[0], plants, points):
        try:
            narrow = [certificate_for(system, plants, model.version)]
        except SafeMpcError as error:
            if needed:
                warnings.append(f"no safe set allows for what was learned: {error}")
    if undeclared and narrow and not wide[0].number:
        wide = []
    return narrow + wide, warnings


def deployed(
    system: System, verdict: Verdict, previous: Model, data: Transitions, alarmed: bool
) -> Verdict:
    """A verdict whose model has its certificates, or is None if `previous` would do better.

    With `alarmed`, `previous` has raised an alarm.
    """
    model, points = verdict.model, data.point[:: len(data) // _POINTS + 1]
    if model is None or model.physics is None:
        return verdict
    plants, before = plants_of(system, model), certificates_of(system, previous)
    kept = [each for each in before if _still_holds(each, plants, points, alarmed)]
    choices = [model]
    if system.outline is not None:
        certificates, warnings = _certificates(system, model, kept, points)
        verdict = replace(verdict, warnings=(*verdict.warnings, *warnings))
        choices = [
            with_certificates(system, model, certificates[k:]) for k in range(len(certificates))
        ]
    if (move := move_for(system, data)) is None:
        return replace(verdict, model=choices[0])
    costs = [rehearse(system, each, model, move).cost for each in choices]
    best = next(k for k, cost in enumerate(costs) if cost <= AS_GOOD * min(costs))
    if not alarmed and len(kept) == len(before):
        old = rehearse(system, previous, model, move)
        if not old.breached and costs[best] > AS_GOOD * old.cost:
            refusal = (
                "the model in use stays: in a rehearsal of the task, the new one cost "
                f"{costs[best] / old.cost - 1:.0%} more"
            )
            return replace(verdict, model=None, findings=(refusal, *verdict.findings))
    return replace(verdict, model=choices[best])
