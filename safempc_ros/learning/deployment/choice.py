"""What a fitted model is deployed with, and whether it is: it must not control worse."""

from dataclasses import replace

import numpy as np

from ...core.design.following import is_local
from ...core.model.learned import Model, Transitions
from ...core.safety.certified import certificates_of, plants_of, with_certificates
from ...core.safety.system import System
from ..verdict import Verdict
from .certificates import POINTS, choose, still_holds
from .rehearsal import Move, move_for, rehearse

#: A model may cost this many times what the one in use does, since rehearsals have noise.
AS_GOOD = 1.015
# A newer certificate may too, if it must follow the data. Otherwise it has to be about the best.
_ABOUT_THE_BEST = 1.004
#: How the finding on a new certificate begins.
SET_FOUND = "found a new safe set"


def _loss(system: System, rival: Model, model: Model, move: Move, cost: float) -> float:
    """By what share a new model's cost is above its rival's, or 0 if it is as good."""
    old = rehearse(system, rival, model, move)
    return cost / old.cost - 1 if not old.breached and cost > AS_GOOD * old.cost else 0.0


def _set_finding(system: System, model: Model) -> tuple[str, ...]:
    """A line, if the model brings a new certificate."""
    for each in certificates_of(system, model):
        if each.number and abs(each.number) == model.version:
            near = " near its data" if is_local(system, each.loop.plants) else ""
            stiffer = not np.array_equal(each.loop.backup.gain, system.backup.gain)
            return (f"{SET_FOUND}{near}" + (", with a new backup gain" if stiffer else ""),)
    return ()


def deployed(
    system: System, verdict: Verdict, rival: Model | None, data: Transitions, alarmed: bool = False
) -> Verdict:
    """A verdict whose model has its certificates, or is None if the `rival` in use does better.

    With `alarmed`, the rival has raised an alarm.
    """
    model, points = verdict.model, data.point[:: len(data) // POINTS + 1]
    if model is None or model.physics is None:
        return verdict
    plants = plants_of(system, model)
    before = certificates_of(system, rival or system.initial_model())
    kept = [each for each in before if still_holds(each, plants, points, alarmed)]
    choices = [model]
    if system.outline is not None:
        found = choose(system, plants, model.version, kept, points)
        if objection := found.objection:
            warning = f"{objection}. It will not plan: correct the plant file, and run `check`"
            held = with_certificates(system, model, found.wide, objection)
            return replace(verdict, model=held, warnings=(*verdict.warnings, warning))
        choices = [with_certificates(system, model, each) for each in found.options()]
    chosen, is_valid = choices[0], not alarmed and len(kept) == len(before)
    if move := move_for(system, data):
        costs = [rehearse(system, each, model, move).cost for each in choices]
        leeway = AS_GOOD if is_local(system, plants) else _ABOUT_THE_BEST
        best = next(k for k, cost in enumerate(costs) if cost <= leeway * min(costs))
        chosen = choices[best]
        if rival and is_valid and (loss := _loss(system, rival, model, move, costs[best])):
            refusal = f"the model in use stays: in a rehearsal, the new one cost {loss:.0%} more"
            return replace(verdict, model=None, findings=(refusal, *verdict.findings))
    return replace(verdict, model=chosen, findings=verdict.findings + _set_finding(system, chosen))
