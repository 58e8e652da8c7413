"""What a fitted model is deployed with, and whether it is: it must not control worse."""

from dataclasses import replace

from ...core.model.learned import Model, Transitions
from ...core.safety.certified import certificates_of, plants_of, with_certificates
from ...core.safety.system import System
from ..verdict import Verdict
from .certificates import POINTS, choose, still_holds
from .rehearsal import move_for, rehearse

#: A model may cost this many times what the one in use does, since rehearsals have noise.
AS_GOOD = 1.015


def deployed(
    system: System, verdict: Verdict, previous: Model, data: Transitions, alarmed: bool
) -> Verdict:
    """A verdict whose model has its certificates, or is None if `previous` would do better.

    With `alarmed`, `previous` has raised an alarm.
    """
    model, points = verdict.model, data.point[:: len(data) // POINTS + 1]
    if model is None or model.physics is None:
        return verdict
    plants, before = plants_of(system, model), certificates_of(system, previous)
    kept = [each for each in before if still_holds(each, plants, points, alarmed)]
    choices = [model]
    if system.outline is not None:
        certificates, objection = choose(system, plants, model.version, kept, points)
        if objection:
            warning = f"{objection}. It will not plan: correct the plant file, and run `check`"
            held = with_certificates(system, model, certificates, objection)
            return replace(verdict, model=held, warnings=(*verdict.warnings, warning))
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
