"""`safempc sim`."""

from argparse import ArgumentParser, Namespace

from ..learning.storage.model_format import load_model
from ..loop.episode import episode_line
from ..loop.simulation import Simulation
from ..plants.loader import load_plant, parse_overrides
from . import Outcome, add_run_options, assignments


def add_arguments(parser: ArgumentParser) -> None:
    add_run_options(parser)


def run(arguments: Namespace) -> Outcome:
    plant = load_plant(arguments.plant, parse_overrides(assignments(arguments)))
    system = plant.system
    model = load_model(system, arguments.model) if arguments.model else None
    simulation = Simulation(plant, arguments.seed, model, drive_back=arguments.drive_back)
    episodes, violations = [], 0
    for number, episode in enumerate(simulation.episodes(), 1):
        while simulation.verdicts:
            if (verdict := simulation.verdicts.pop(0)).model is None:
                print(f"model not deployed: {verdict.reason}")
            else:
                for warning in verdict.warnings:
                    print(f"warning: {warning}")
        summary = episode.summary(system)
        violations += summary["violations"]
        if arguments.json:
            episodes.append(summary)
        print(episode_line(number, summary), flush=True)
    between = simulation.violations_between
    if between:
        print(f"{between} violations between episodes")
    document = {"episodes": episodes, "violations_between_episodes": between}
    if simulation.stopped:
        failure = f"the controller sent the stop command: {simulation.stopped}"
        print(f"safempc: {failure}")
        return document | {"error": failure}, False
    return document, not (between or violations)
