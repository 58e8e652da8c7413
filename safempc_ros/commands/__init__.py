"""One module per command, each with `add_arguments(parser)` and `run(arguments)`."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..plants.loader import SHIPPED

#: The JSON document, and whether every check passed.
Outcome = tuple[dict[str, Any], bool]


def at_least(least: int) -> Callable[[str], int]:
    """An argument type for counts."""

    def integer(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise ArgumentTypeError(f"expected an integer from {least} to {2**31 - 1}, got {text}")
        return int(text)

    return integer


def add_plant(parser: ArgumentParser) -> None:
    """The plant, and changes to its file."""
    parser.add_argument("plant", metavar="PLANT", help="cartpole, pendulum, arm, or a plant file")
    add_set(parser)


def plant_files(names: list[str]) -> list[str]:
    """The plants, with each folder replaced by the YAML files in and below it."""
    plants = []
    for name in names:
        if name in SHIPPED or not Path(name).is_dir():
            plants.append(name)
        elif found := sorted([*Path(name).rglob("*.yaml"), *Path(name).rglob("*.yml")]):
            plants += map(str, found)
        else:
            raise InputError(f"{name}: this folder holds no plant files")
    return plants


def add_set(parser: ArgumentParser) -> None:
    """Changes to plant keys."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the plant file, such as planner.beta=2",
    )


def add_jobs(parser: ArgumentParser) -> None:
    """How many processes to use."""
    parser.add_argument(
        "--jobs",
        type=at_least(1),
        default=-1,
        metavar="N",
        help="processes; by default one per core",
    )


def add_run_options(parser: ArgumentParser) -> None:
    """What `up` and `sim` share."""
    add_plant(parser)
    parser.add_argument(
        "--episodes", type=at_least(1), metavar="N", help="by default the plant file's"
    )
    parser.add_argument(
        "--seed", type=at_least(0), default=0, metavar="S", help="seeds the simulated noise"
    )
    parser.add_argument("--model", type=Path, help="a model file to start from")
    parser.add_argument("--solver", choices=("sqp", "ipopt"), help="by default the plant file's")
    parser.add_argument(
        "--drive-back",
        action="store_true",
        help="drive to the start between episodes, do not reset",
    )


def assignments(arguments: Namespace) -> list[str]:
    """The `--set` values, with the flags that stand for plant keys."""
    flags = {
        "episodes": "task.episodes",
        "solver": "planner.solver",
        "beta": "planner.beta",
        "horizon": "planner.safety_horizon",
    }
    given = {key: getattr(arguments, flag, None) for flag, key in flags.items()}
    return [
        *arguments.set,
        *(f"{key}={value}" for key, value in given.items() if value is not None),
    ]
