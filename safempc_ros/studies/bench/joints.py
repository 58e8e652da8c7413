"""How a step's time grows with the joints of an arm from a URDF."""

import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ...core.planning.solvers import make_solver
from ...loop.simulation import Simulation
from ...plants.loader import load_plant
from ...plants.schema import URDF_KEYS
from ...urdf.description import Description
from ...urdf.guesses import Guesses, limits_of
from ...urdf.robot import Robot
from ...urdf.starter import plant_text
from .problems import record_episode, time_problems

# From the base: each joint's axis and effort limit, and its link's length and mass.
_LINKS = (
    ("0 0 1", 120, 0.15, 4.0),
    ("0 1 0", 120, 0.20, 4.0),
    ("0 0 1", 80, 0.20, 3.0),
    ("0 1 0", 80, 0.20, 2.5),
    ("0 0 1", 30, 0.18, 1.5),
    ("0 1 0", 30, 0.08, 1.2),
    ("0 0 1", 30, 0.08, 0.5),
)


def arm_urdf(joints: int) -> str:
    """The first joints of an arm like a person's, with a link `tool` at its end."""
    parts, height = ['<link name="link0"/>'], 0.0
    for k, (axis, effort, length, mass) in enumerate(_LINKS[:joints], start=1):
        across, along = mass * (length**2 / 12 + 0.001), mass * 0.002
        parts.append(
            f'<joint name="joint{k}" type="revolute"><parent link="link{k - 1}"/>'
            f'<child link="link{k}"/><origin xyz="0 0 {height}"/><axis xyz="{axis}"/>'
            f'<limit lower="-2.5" upper="2.5" effort="{effort}" velocity="2.5"/></joint>'
            f'<link name="link{k}"><inertial><origin xyz="0.01 0.02 {length / 2}"/>'
            f'<mass value="{mass}"/><inertia ixx="{across}" iyy="{across}" izz="{along}" '
            'ixy="0" ixz="0" iyz="0"/></inertial></link>'
        )
        height = length
    parts.append(
        f'<link name="tool"/><joint name="flange" type="fixed"><parent link="link{joints}"/>'
        f'<child link="tool"/><origin xyz="0 0 {height}"/></joint>'
    )
    return f'<robot name="arm">{"".join(parts)}</robot>'


def _row(joints: int, folder: Path) -> dict[str, Any]:
    section = {key: each.default for key, each in URDF_KEYS.items()} | {"urdf": "arm.urdf"}
    (folder / "arm.urdf").write_text(arm_urdf(joints))
    description, names = Description(section, folder), [f"joint{k + 1}" for k in range(joints)]
    robot = Robot(description, names, None)
    limits = limits_of([description.joints[name] for name in names], [], {})
    text = plant_text("arm", robot, limits, Guesses(robot, limits), section)
    (folder / "arm.yaml").write_text(text)
    plant = load_plant(folder / "arm.yaml")
    simulation = Simulation(plant)
    list(simulation.episodes(1))
    simulation.retrain()
    problems = record_episode(Simulation(plant, 0, simulation.controller.model))
    return {"joints": joints} | time_problems(make_solver(plant.system), problems).summary("sqp")


def growth_with_joints(quick: bool) -> list[dict[str, Any]] | str:
    """The second episode of the plant file that `init` writes, for each number of joints."""
    if not find_spec("pinocchio"):
        return "not measured, since the urdf extra is not installed"
    with tempfile.TemporaryDirectory() as folder:
        return [_row(joints, Path(folder)) for joints in range(1, 2 if quick else len(_LINKS) + 1)]
