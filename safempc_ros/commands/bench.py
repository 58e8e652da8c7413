"""`safempc bench`."""

import platform
from argparse import ArgumentParser, Namespace
from typing import Any

from ..core.native.build import has_compiler
from ..plants.loader import load_plant
from ..studies.bench import over_ros, peer, speed
from ..studies.bench.joints import growth_with_joints
from ..studies.bench.qp import beside_daqp
from ..studies.bench.rigs import rig_row
from ..studies.bench.scaling import scaling
from ..studies.bench.training_time import training_time
from ..studies.markdown import markdown
from ..studies.paper.setups import SATURATING
from . import Outcome, plant_files


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--quick", action="store_true", help="fewer problems and rows, for a first look"
    )
    only = parser.add_mutually_exclusive_group()
    only.add_argument(
        "--ros", action="store_true", help="measure the running nodes instead (4 minutes)"
    )
    only.add_argument(
        "--soak",
        action="store_true",
        help="measure memory and step time over a simulated hour instead",
    )
    only.add_argument(
        "--peers",
        action="store_true",
        help="add acados to the headline, from your own installation",
    )
    only.add_argument(
        "--rigs",
        nargs="+",
        metavar="PLANT",
        help="time a step on these plants, or folders of them, instead",
    )


def _short(value: Any) -> Any:
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _show(title: str, value: Any, indent: str = "") -> None:
    if isinstance(value, dict):
        print(f"{indent}{title}:", flush=True)
        for key, item in value.items():
            _show(key, item, indent + "  ")
    elif isinstance(value, list):
        print(
            f"\n{markdown([{key: _short(item) for key, item in row.items()} for row in value])}\n",
            flush=True,
        )
    else:
        print(f"{indent}{title}: {_short(value)}", flush=True)


def run(arguments: Namespace) -> Outcome:
    document: dict[str, Any] = {}
    quick = arguments.quick
    if arguments.peers:
        peer.require_acados()

    def report(title: str, value: Any) -> None:
        document[title] = value
        _show(title, value)

    report(
        "machine",
        {
            "processor": platform.machine(),
            "python": platform.python_version(),
            "compiled": has_compiler(),
        },
    )
    if arguments.ros:
        report("ros", over_ros.over_ros(quick))
    elif arguments.soak:
        report("soak", over_ros.soak())
    elif arguments.rigs:
        plants = map(load_plant, plant_files(arguments.rigs))
        report("rigs", [rig_row(plant, quick) for plant in plants])
    else:
        plant = load_plant("cartpole")
        problems, simulation = speed.learned_problems(plant, 1 if quick else 4)
        peers = peer.beside_acados(plant, problems) if arguments.peers else {}
        report("headline", speed.compare(plant, problems, 30 if quick else 7, not quick) | peers)
        report("qp", beside_daqp(problems[:: 5 if quick else 2]))
        plant = load_plant("cartpole", SATURATING)
        problems = speed.learned_problems(plant, 1 if quick else 2)[0]
        report("saturating", speed.compare(plant, problems, 50 if quick else 11))
        report("learning", speed.learning(simulation))
        report("training", training_time(quick))
        report("scaling", scaling(simulation.controller.model, quick))
        report("joints", growth_with_joints(quick))
    return document, True
