"""`safempc check`."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from ..core.arrays import TINY
from ..core.planning.planner import Controller
from ..core.planning.solvers import make_solver
from ..core.planning.usable import Usable, usable
from ..core.safety.certificate import CONFIDENCE
from ..core.safety.controller import PLANNED
from ..core.safety.system import System
from ..plants.backup_design import lqr_weights
from ..plants.design import UnsafeSetError
from ..plants.loader import Plant, load_plant, parse_overrides
from ..plants.slips import doubts
from ..plants.variables import Variables
from . import Outcome, add_plant, assignments, at_least


def add_arguments(parser: ArgumentParser) -> None:
    add_plant(parser)
    parser.add_argument(
        "--seed", type=at_least(0), default=0, metavar="S", help="of the further runs"
    )


def _warnings(controller: Controller) -> list[str]:
    system, warnings = controller.system, []
    if refusal := system.refusal(system.task.start):
        warnings.append(f"task.start: {refusal}: the controller will not activate there")
    if obstacle := controller.obstacle:
        warnings.append(f"task.goal: before any learning, {obstacle}")
    if (decision := controller.step(system.task.start)).mode != PLANNED:
        why = controller.describe(decision)
        warnings.append(f"with no data the start is left to the backup policy; {why}")
    return warnings


def _usable_line(name: str, found: Usable) -> str:
    share = "" if np.isnan(found.share) else f", {found.share:.0%} of its range"
    limits = " and ".join(f"'{limit}'" for limit in dict.fromkeys(found.limited_by) if limit)
    behind = f"; limited by {limits}" if limits else ""
    return f"  {name}: {found.ends[0]:.3g} to {found.ends[1]:.3g}{share}{behind}"


def _ranges(system: System) -> dict[str, list[float]]:
    family = system.backup.family
    ends = np.column_stack([family.lower, family.upper])
    ends[family.forces] = family.friction
    return {
        name: each.tolist()
        for k, (name, each) in enumerate(zip(family.names, ends, strict=True))
        if k < family.physical.stop or each.any()
    }


def _stiffening(plant: Plant) -> float:
    """By what factor the search raised the file's weights."""
    outline, document = plant.system.outline, plant.settings.document
    given = lqr_weights(document["backup"], Variables(document))
    if outline is None or outline.weights is None or given is None:
        return 1.0
    return float((outline.weights[0] / (given[0] + TINY)).max())


def _print_evidence(system: System) -> dict[str, Any]:
    """What the set was accepted on, perhaps long ago, and what that bounds."""
    evidence, period = system.certificate.evidence, system.prior.period
    assert evidence is not None
    listed = ", ".join(
        f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in _ranges(system).items()
    )
    beyond = f"{evidence.margin:.0%} beyond its" if evidence.margin else "on its"
    print(
        f"evidence, for {listed or 'the declared plant'}:\n"
        f"  accepted on {evidence.runs} runs of the backup policy that no repair had seen, from "
        f"starts {beyond} boundary\n"
        f"  the slowest plant that was found has a time constant of "
        f"{-period / np.log(evidence.slowest_pole):.3g} s; each run lasts until its plant should "
        f"have settled, and those that swing most go on for up to {evidence.longest_run:.0f} s\n"
        f"  so with {CONFIDENCE:.0%} confidence, under {100 * evidence.failing_share:.2g}% of such "
        "starts fail within their run, with three plants in four at a corner",
        flush=True,
    )
    return evidence._asdict() | {"failing_share": evidence.failing_share, "confidence": CONFIDENCE}


def run(arguments: Namespace) -> Outcome:
    try:
        plant = load_plant(arguments.plant, parse_overrides(assignments(arguments)))
    except UnsafeSetError as error:
        print(error)
        return {
            "safe": False,
            "error": str(error),
            "start": error.start,
            "parameters": error.parameters,
        }, False
    system, planner = plant.system, plant.system.planner
    print(
        f"{system.name}: states {', '.join(system.state_names)}; inputs "
        f"{', '.join(system.input_names)}"
    )
    stiffer = _stiffening(plant)
    print(f"backup gain: {system.backup.gain.round(3).tolist()}")
    if stiffer > 1:
        print(f"  with {stiffer:g} times the weight on where it rests, to bear the unknown force")
    print(
        f"horizons: up to {planner.safety_horizon} steps back to safety, "
        f"{planner.performance_horizon} ahead"
    )
    controller, facets = Controller(system, make_solver(system)), len(system.terminal.rows.limits)
    ranges_used, warnings = usable(controller.tube), _warnings(controller)
    free = ", ".join(np.array(system.state_names)[system.backup.free])
    print(
        f"safe set: {facets} facets, with "
        + (f"rest points along {free}" if free else "one rest point")
    )
    for k, (name, found) in enumerate(ranges_used.items()):
        endless = k in system.turns.endless
        print(f"  {name}: turns freely" if endless else _usable_line(name, found), flush=True)
    evidence, verdict = _print_evidence(system), system.certificate.check(arguments.seed)
    failed = verdict.failed
    print(f"{(~failed).sum()} of {len(failed)} further simulated runs were safe")
    if failed.any():
        print(UnsafeSetError(system.certificate.loop, Variables(plant.settings.document), verdict))
    print("This is evidence, not proof.")
    for warning in warnings:
        print(f"warning: {warning}")
    document = {
        "safe": not failed.any(),
        "runs": len(failed),
        "facets": facets,
        "extent": dict(zip(system.state_names, system.terminal.extent.T.tolist(), strict=False)),
        "usable": {
            name: found._asdict() | {"share": found.share} for name, found in ranges_used.items()
        },
        "parameter_ranges": _ranges(system),
        "evidence": evidence,
        "gain": system.backup.gain.tolist(),
        "warnings": warnings + doubts(plant.settings.document),
    }
    return document, not failed.any()
