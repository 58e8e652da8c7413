"""`safempc bench`."""

import platform
from argparse import ArgumentParser, Namespace
from typing import Any

from ..core.native.build import kernel
from ..studies import over_ros, setups, speed
from ..studies.scaling import scaling
from ..studies.tables import markdown
from . import Outcome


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
        help="measure the controller's memory over 100,000 steps instead",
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

    def report(title: str, value: Any) -> None:
        document[title] = value
        _show(title, value)

    report(
        "machine",
        {
            "processor": platform.machine(),
            "python": platform.python_version(),
            "compiled": bool(kernel()),
        },
    )
    if arguments.ros:
        report("ros", over_ros.over_ros(arguments.quick))
    elif arguments.soak:
        report("soak", over_ros.soak())
    else:
        headline, simulation = speed.compare({}, *((1, 5) if arguments.quick else (4, 1)))
        report("headline", headline)
        report(
            "saturating",
            speed.compare(setups.SATURATING, *((1, 25) if arguments.quick else (2, 3)))[0],
        )
        report("learning", speed.learning(simulation))
        report("scaling", scaling(simulation.controller.model, arguments.quick))
    return document, True
