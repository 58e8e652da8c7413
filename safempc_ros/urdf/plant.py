"""The robot and the rate that a plant file with `dynamics.urdf` stands for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from ..errors import InputError, suggest
from .description import Description
from .dynamics import accelerations, weight
from .robot import Robot


def robot_of(document: Mapping[str, Any], folder: Path) -> Robot:
    """The robot of a checked plant file in this folder."""
    section, names = document["dynamics"], [joint["name"] for joint in document["joints"]]
    robot = Robot(Description(section, folder), names, section["payload_link"])
    for name, entry in section["parameters"].items():
        if name not in (valid := robot.defaults()):
            raise InputError(f"dynamics.parameters.{name}: unknown name; {suggest(name, valid)}")
        if min(entry["value"], *(entry["range"] or [0])) < 0:
            raise InputError(f"dynamics.parameters.{name}: cannot be negative")
    return robot


def urdf_rate(
    document: Mapping[str, Any], folder: Path, x: ca.SX, u: ca.SX, parameters: Mapping[str, ca.SX]
) -> tuple[ca.SX, ca.SX]:
    """dx/dt, and what a wrong `gravity_compensated` would add to the inputs.

    The URDF's coordinates are the driver's readings, before sign and offset.
    """
    robot, joints = robot_of(document, folder), document["joints"]
    signs = ca.DM([float(joint["sign"]) for joint in joints])
    positions = signs * x[::2] + ca.DM([joint["offset"] for joint in joints])
    driven, efforts = [k for k, joint in enumerate(joints) if joint["input"]], 0 * positions
    efforts[driven] = signs[driven] * u
    held, compensated = (
        weight(robot, positions)[driven],
        document["dynamics"]["gravity_compensated"],
    )
    if compensated:
        efforts[driven] += held
    changes = signs * accelerations(robot, positions, signs * x[1::2], efforts, parameters)
    rate = ca.cse(ca.vec(ca.horzcat(x[1::2], changes).T))
    return rate, signs[driven] * (-held if compensated else held)
