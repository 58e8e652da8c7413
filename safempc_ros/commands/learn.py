"""`safempc learn`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..analysis.bag import Bag
from ..analysis.extraction import extract
from ..errors import InputError
from ..files import require_writable
from ..learning.model_format import save_model
from ..learning.offline import learn_offline
from ..plants.loader import load_plant, parse_overrides
from . import Outcome, add_plant, assignments


def add_arguments(parser: ArgumentParser) -> None:
    add_plant(parser)
    parser.add_argument(
        "bags", metavar="BAG", type=Path, nargs="+", help="rosbag2 folders or files"
    )
    parser.add_argument(
        "--output", metavar="MODEL", type=Path, required=True, help="the model file to write"
    )
    parser.add_argument(
        "--states", metavar="TOPIC", default="", help="needed if several topics have the joints"
    )
    parser.add_argument(
        "--input",
        metavar="SOURCE",
        default="",
        help="effort, or command topics separated by commas",
    )


def run(arguments: Namespace) -> Outcome:
    plant = load_plant(arguments.plant, parse_overrides(assignments(arguments)))
    require_writable(arguments.output)
    if arguments.output.resolve() in [plant.path, *(path.resolve() for path in arguments.bags)]:
        raise InputError(f"--output {arguments.output} is one of the inputs")
    system, recordings, notes = plant.system, [], []
    for bag in [Bag(path) for path in arguments.bags]:
        transitions, source = extract(bag, plant.settings, arguments.states, arguments.input)
        recordings.append(transitions)
        notes += [f"{bag.path}: {note}" for note in bag.notes]
        print(f"{bag.path}: {len(transitions)} transitions from {source}")
    for note in notes:
        print(f"warning: {note}")
    result = learn_offline(system, recordings)
    document: dict[str, Any] = {
        "transitions": sum(map(len, recordings)),
        "held_out": result.tested,
        "coverage": result.coverage,
        "verdict": result.verdict,
        "notes": notes,
        "model": str(arguments.output) if result.model else None,
    }
    if result.prior_error is not None and result.model_error is not None:
        print(
            f"On the last 30% of each bag, {result.tested} unseen transitions:\n{'RMS error':>16} "
            f"{'prior':>10} {'model':>10}"
        )
        for name, prior, model in zip(
            system.state_names, result.prior_error, result.model_error, strict=True
        ):
            print(f"{name:>16} {prior:10.3g} {model:10.3g}")
        print(f"The model's interval covers {result.coverage:.1%} of them.")
        for key, errors in (("prior_rmse", result.prior_error), ("model_rmse", result.model_error)):
            document[key] = dict(zip(system.state_names, errors.tolist(), strict=True))
    print(result.verdict[0].upper() + result.verdict[1:] + ".")
    if result.model:
        save_model(result.model, arguments.output)
    print(f"Wrote {arguments.output}" if result.model else "No model was written.")
    return document, result.model is not None
