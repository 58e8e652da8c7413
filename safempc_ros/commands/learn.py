"""`safempc learn`."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..analysis.measured.extraction import extract
from ..analysis.measured.log import Selection
from ..core.safety.system import System
from ..errors import InputError
from ..files import require_writable
from ..learning.offline import Assessment, learn_offline
from ..learning.storage.model_format import save_model
from ..plants.loader import load_plant, parse_overrides
from . import Outcome, add_plant, assignments


def add_recordings(parser: ArgumentParser) -> None:
    """The recordings, and where in them the plant is."""
    add = parser.add_argument
    add("recordings", metavar="RECORDING", type=Path, nargs="+", help="rosbag2s or CSV files")
    add("--states", metavar="TOPIC", default="", help="needed if several topics have the joints")
    add("--input", metavar="SOURCE", default="", help="effort, or command topics with commas")
    add(
        "--columns",
        metavar="NAME=COLUMN[:UNIT],...",
        action="append",
        default=[],
        help="a CSV file's columns for time and the plant's variables, such as time=t:ms,theta=3",
    )


def selection(arguments: Namespace) -> Selection:
    """The flags of `add_recordings`."""
    return Selection(arguments.states, arguments.input, ",".join(arguments.columns))


def add_arguments(parser: ArgumentParser) -> None:
    add_plant(parser)
    add_recordings(parser)
    parser.add_argument("--output", metavar="MODEL", type=Path, help="the model file to write")
    parser.add_argument(
        "--test",
        metavar="RECORDING",
        type=Path,
        action="append",
        default=[],
        help="report on this recording, and learn from the whole of the others",
    )


def _check_paths(arguments: Namespace, plant_file: Path) -> None:
    learned, tested = (
        {path.resolve() for path in each} for each in (arguments.recordings, arguments.test)
    )
    if both := learned & tested:
        raise InputError(f"--test {both.pop()} is also learned from, so it would be no test")
    if arguments.output:
        require_writable(arguments.output)
        if arguments.output.resolve() in {plant_file, *learned, *tested}:
            raise InputError(f"--output {arguments.output} is one of the inputs")
    elif not tested:
        raise InputError("give --output MODEL, or --test RECORDING for a report alone")


def _report(system: System, result: Assessment, where: str) -> dict[str, Any]:
    document: dict[str, Any] = {
        "held_out": result.tested,
        "coverage": result.coverage,
        "verdict": result.verdict,
    }
    if result.prior_error is not None and result.model_error is not None:
        print(f"On {where}, {result.tested} unseen transitions:")
        print(f"{'RMS error':>16} {'prior':>10} {'model':>10}")
        for name, prior, model in zip(
            system.state_names, result.prior_error, result.model_error, strict=True
        ):
            if not math.isnan(prior):  # No sensor shows this state.
                print(f"{name:>16} {prior:10.3g} {model:10.3g}")
        print(f"The model's interval covers {result.coverage:.1%} of them.")
        for key, errors in (("prior_rmse", result.prior_error), ("model_rmse", result.model_error)):
            document[key] = dict(zip(system.state_names, errors.tolist(), strict=True))
    for warning in result.warnings:
        print(f"warning: {warning}")
    for line in (*result.parameters, *result.findings):
        print(line)
    document |= {"warnings": list(result.warnings), "findings": list(result.findings)}
    document["parameters"] = {
        each.name: {"value": each.value, "margin": each.margin, "determined": each.determined}
        for each in result.parameters
    }
    print(result.verdict[0].upper() + result.verdict[1:] + ".")
    return document


def run(arguments: Namespace) -> Outcome:
    plant = load_plant(arguments.plant, parse_overrides(assignments(arguments)))
    system, output = plant.system, arguments.output
    _check_paths(arguments, plant.path)
    found, tests, delay = extract(plant, arguments.recordings, arguments.test, selection(arguments))
    for each in found + tests:
        print(f"{each.path}: {len(each.transitions)} transitions from {each.source}")
    notes = [f"{each.path}: {note}" for each in found + tests for note in each.notes]
    if delay != system.prior.delay:
        notes.append(
            f"the commands act after {1e3 * delay:.3g} ms, and the plant file declares "
            f"{1e3 * system.prior.delay:.3g}. This model allows for that, but a controller does "
            f"not: set timing.delay: {delay:g}, and learn again"
        )
    for note in notes:
        print(f"warning: {note}")
    recordings = [each.transitions for each in found]
    result = learn_offline(system, recordings, [each.transitions for each in tests] or None)
    where = " and ".join(str(each.path) for each in tests) or "the last 30% of each recording"
    document = _report(system, result, where)
    if result.model and output:
        save_model(result.model, output)
    written = str(output) if result.model and output else None
    print(f"Wrote {written}" if written else "No model was written.")
    document |= {"transitions": sum(map(len, recordings)), "delay": delay}
    return document | {"notes": notes, "model": written}, result.model is not None
