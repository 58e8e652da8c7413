"""`safempc init`."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest
from ..files import require_writable, write_new
from ..plants.loader import overridden, parse_overrides
from ..plants.schema import MAX_JOINTS, URDF_KEYS
from ..plants.variables import index_of
from ..urdf.description import MOVABLE, Description
from ..urdf.guesses import Guesses, limits_of, variable
from ..urdf.robot import Robot
from ..urdf.starter import control_text, guessed, plant_text
from . import Outcome

# The least that is a plant file, so that its schema can check what was given.
_EMPTY = {"name": "new", "period": 1, "joints": [{"name": "none"}], "noise": {}} | {
    key: {} for key in ("dynamics", "constraints", "backup")
}
_SETTABLE = ("constraints.bounds", *(f"dynamics.{key}" for key in URDF_KEYS if key != "urdf"))


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("urdf", type=Path, metavar="ROBOT", help="a URDF or xacro file")
    parser.add_argument(
        "xacro", nargs="*", metavar="NAME:=VALUE", help="the xacro file's arguments"
    )
    parser.add_argument(
        "--output", type=Path, metavar="PLANT", help="by default ROBOT's name with .yaml, here"
    )
    parser.add_argument(
        "--gravity-compensated",
        action="store_true",
        help="the driver adds the gravity torque itself, as Franka's and UR's do",
    )
    for flag, value, purpose in (
        ("--lock", "JOINT[=POSITION]", "a joint that is held still"),
        ("--passive", "JOINT", "a joint without a motor"),
        ("--set", "KEY=VALUE", "give what the URDF lacks, such as constraints.bounds.elbow=[-2,2]"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=value, help=purpose)


def _given(arguments: Namespace) -> dict[str, Any]:
    """A plant document with only what the command line says."""
    keys = parse_overrides(arguments.set)
    for key in keys:
        if not key.startswith(_SETTABLE):
            raise InputError(f"--set {key}: edit that in the file. Here: {', '.join(_SETTABLE)}")
    for argument in arguments.xacro:
        name, sign, value = argument.partition(":=")
        if not sign:
            raise InputError(f"expected a xacro argument as NAME:=VALUE, got '{argument}'")
        keys[f"dynamics.xacro_arguments.{name}"] = value
    for name, _, position in (each.partition("=") for each in arguments.lock):
        keys |= {f"dynamics.locked.{name}": position} if position else {}
    keys |= {"dynamics.gravity_compensated": True} if arguments.gravity_compensated else {}
    return overridden(_EMPTY, keys | {"dynamics.urdf": str(arguments.urdf)})


def _moving(description: Description, arguments: Namespace, locked: dict[str, float]) -> list[str]:
    """The joints that take part. The others are added to `locked`."""
    joints = {name: each for name, each in description.joints.items() if each.kind in MOVABLE}
    named = [each.partition("=")[0] for each in arguments.lock]
    for name in {*named, *arguments.passive} - joints.keys():
        raise InputError(f"'{name}' is no movable joint of the URDF; {suggest(name, joints)}")
    # A joint that others mimic is a gripper's, and could not move without them.
    for name in [*named, *(each.mimics for each in joints.values() if each.mimics in joints)]:
        locked[name] = description.held_at(name)
    moving = [name for name, joint in joints.items() if not (name in locked or joint.mimics)]
    if len(moving) > MAX_JOINTS:
        raise InputError(
            f"{len(moving)} joints move, and at most {MAX_JOINTS} may. Hold the others with --lock "
            f"JOINT, which sets dynamics.locked: {', '.join(moving)}"
        )
    if not set(moving) - set(arguments.passive):
        raise InputError("no joint is left that moves and has a motor")
    return moving


def _reference(urdf: Path, output: Path) -> str:
    """A URDF near the plant file moves with it. One that is installed elsewhere does not."""
    relative = Path(os.path.relpath(urdf.resolve(), output.resolve().parent))
    return str(relative if relative.parts.count("..") <= 1 else urdf.resolve())


def run(arguments: Namespace) -> Outcome:
    output = arguments.output or Path(f"{arguments.urdf.name.partition('.')[0]}.yaml")
    control = output.with_name(f"{output.stem}_controllers.yaml")
    for path in (output, control):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and is left as it is. Choose another --output")
        require_writable(path)
    document = _given(arguments)
    section, bounds = (
        {key: document["dynamics"][key] for key in URDF_KEYS},
        document["constraints"]["bounds"],
    )
    description = Description(section, Path())
    names = _moving(description, arguments, section["locked"])
    robot = Robot(description, names, section["payload_link"])
    valid = [variable(name) + ending for name in names for ending in ("", "_rate", "_effort")]
    for key in bounds:
        index_of(key, valid, "constraints.bounds")
    limits = limits_of([description.joints[name] for name in names], arguments.passive, bounds)
    guesses = Guesses(robot, limits)
    for name, effort, weight in zip(names, limits.effort, guesses.heaviest, strict=True):
        if section["gravity_compensated"] and 0 < effort < weight + 0.1:
            raise InputError(
                f"joint '{name}' has an effort limit of {effort:g}, and gravity takes up to "
                f"{weight:.3g}. Raise constraints.bounds.{variable(name)}_effort"
            )
    section["urdf"] = _reference(arguments.urdf, output)
    write_new(output, plant_text(output.stem, robot, limits, guesses, section))
    write_new(control, control_text([n for n in names if n not in arguments.passive], output.name))
    notes = guessed(robot, guesses, section)
    print(f"wrote {output} for {', '.join(names)}\nwrote {control} for ros2_control")
    print("guessed, so check before a real robot:", *notes, sep="\n  ")
    print(f"next: safempc sim {output}")
    return {
        "plant": str(output),
        "controllers": str(control),
        "joints": names,
        "guessed": notes,
    }, True
