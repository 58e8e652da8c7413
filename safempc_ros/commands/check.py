"""`safempc check`."""

from argparse import ArgumentParser, Namespace

from ..core.planning.planner import Controller
from ..core.planning.solvers import make_solver
from ..core.safety.controller import PLANNED
from ..core.safety.system import System
from ..plants.design import UnsafeSetError, backup_loop
from ..plants.loader import load_plant, parse_overrides
from ..plants.slips import doubts
from . import Outcome, add_plant, assignments


def add_arguments(parser: ArgumentParser) -> None:
    add_plant(parser)


def _warnings(system: System) -> list[str]:
    warnings, task = [], system.task
    for name, state, effect in (
        ("start", task.start, "the controller will not activate there"),
        ("goal", task.goal, "the plant will stop short of it"),
    ):
        distance = system.safe_set.distance(system.augment(state, system.backup.rest_input))
        if distance > 0:
            warnings.append(f"task.{name} is {distance:.3g} outside the safe set: {effect}")
    controller = Controller(system, make_solver(system))
    decision = controller.step(task.start)
    if decision.mode != PLANNED:
        warnings.append(
            f"with no data the start is left to the backup policy; {controller.describe(decision)}"
        )
    return warnings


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
    system, family = plant.system, plant.family
    # Loading verified the set, perhaps long ago. Repeating it gives the count and tests the cache.
    runs, failures = backup_loop(plant.settings.document, family).verify(system.safe_set)
    extent = {
        name: [low, high]
        for name, low, high in zip(system.state_names, *system.safe_set.bounds(), strict=False)
    }
    ranges = {
        name: [low, high]
        for name, low, high in zip(family.names, family.lower, family.upper, strict=True)
    }
    warnings = _warnings(system)

    def listed(intervals: dict[str, list[float]]) -> str:
        return ", ".join(
            f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in intervals.items()
        )

    print(
        f"{system.name}: states {', '.join(system.state_names)}; inputs "
        f"{', '.join(system.input_names)}"
    )
    print(f"backup gain: {system.backup.gain.round(3).tolist()}")
    print(f"safe set: {len(system.safe_set.limits)} facets; {listed(extent)}")
    print(
        f"{runs - len(failures)} of {runs} simulated runs were safe, for "
        f"{listed(ranges) or 'the declared plant'}"
    )
    print("This is evidence, not proof.")
    for warning in warnings:
        print(f"warning: {warning}")
    document = {
        "safe": not failures,
        "runs": runs,
        "facets": len(system.safe_set.limits),
        "extent": extent,
        "parameter_ranges": ranges,
        "gain": system.backup.gain.tolist(),
        "warnings": warnings + doubts(plant.settings.document),
    }
    return document, not failures
