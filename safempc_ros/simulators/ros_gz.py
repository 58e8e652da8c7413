"""The route for a user's own world: an installed Harmonic, its stock systems, and ros_gz_bridge."""

import os
import re
import xml.etree.ElementTree as xml
from pathlib import Path

import yaml

from ..errors import InputError, SafeMpcError
from ..files import data_path
from ..plants.loader import Plant
from .harmonic import installed, on_loopback
from .models import model_with, plant_model, read_sdf, world
from .sdf import Drive

_STEP = 0.001
_STATE_RATE = 250  # Older releases publish at every step.
_BRIDGE = "lib/ros_gz_bridge/parameter_bridge"


def bridge_program() -> Path | None:
    """ros_gz_bridge, if a sourced ROS has it."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(":"))
    return next((path for prefix in prefixes if (path := Path(prefix, _BRIDGE)).exists()), None)


def _add_system(model: xml.Element, library: str, name: str, joints: list[str]) -> xml.Element:
    plugin = xml.SubElement(
        model, "plugin", filename=f"gz-sim-{library}-system", name=f"gz::sim::systems::{name}"
    )
    for joint in joints:
        xml.SubElement(plugin, "joint_name").text = joint
    return plugin


def _in_topic(name: str) -> str:
    """A name as Gazebo's systems write it in their topics."""
    return re.sub(r"@|~|//|:=", "", name.replace(" ", "_"))


def _bridge_entries(names: dict[str, str], topics: dict[str, str], namespace: str) -> list[object]:
    *fixed, force = yaml.safe_load(data_path("gazebo", "bridge.yaml").read_text())
    prefix = "/".join(["", *filter(None, namespace.split("/")), ""])

    def filled(entry: dict[str, str], topic: str, joint: str = "") -> dict[str, str]:
        parts = [(names | {"JOINT": joint}).get(p, p) for p in entry["gz_topic_name"].split("/")]
        gz_topic = "/".join(map(_in_topic, parts))
        return entry | {"ros_topic_name": prefix + topic, "gz_topic_name": gz_topic}

    return [
        *(filled(entry, entry["ros_topic_name"]) for entry in fixed),
        *(filled(force, topic, joint) for joint, topic in topics.items()),
    ]


def write_files(
    plant: Plant, topics: dict[str, str], sdf: str, folder: Path, namespace: str, speed: float = 1.0
) -> None:
    """Write `world.sdf`, with systems for the joints' states and forces, and `bridge.yaml`.

    `topics` has each driven joint's ROS topic. The file `sdf` may have a whole world, which is kept
    as it is, or only a model.
    """
    joints, root = plant.settings.joints, read_sdf(Path(sdf)) if sdf else None
    if root is None or root.find("world") is None:
        model, drives = plant_model(plant, sdf)
        if any(drive != Drive(drive.name) for drive in drives):
            raise InputError(
                "Gazebo's stock systems cannot simulate this plant's motors; use gz-sim"
            )
        root = world("harmonic", model, _STEP, True, speed)
    else:
        model = model_with(joints.names, root, Path(sdf))
    states = _add_system(model, "joint-state-publisher", "JointStatePublisher", joints.names)
    xml.SubElement(states, "update_rate").text = str(_STATE_RATE)
    for joint in topics:
        _add_system(model, "apply-joint-force", "ApplyJointForce", [joint])
    xml.ElementTree(root).write(folder / "world.sdf")
    names = {"WORLD": root.findall("world")[0].get("name", ""), "MODEL": model.get("name", "")}
    (folder / "bridge.yaml").write_text(yaml.safe_dump(_bridge_entries(names, topics, namespace)))


def programs(
    plant: Plant,
    topics: dict[str, str],
    sdf: str,
    folder: Path,
    namespace: str,
    speed: float,
    gui: bool,
) -> list[tuple[str, tuple[str, ...], dict[str, str]]]:
    """The name, command and environment of the bridge and of the simulator."""
    if not (installed() and bridge_program()):
        raise SafeMpcError(
            "ros_gz is missing: install it for your ROS distribution and source that, "
            "or use gz-sim, which does not need it"
        )
    write_files(plant, topics, sdf, folder, namespace, speed)
    environment = on_loopback(folder)
    if sdf:  # The world is run from a copy, and must still find the files beside it.
        folders = str(Path(sdf).parent), os.environ.get("GZ_SIM_RESOURCE_PATH", "")
        environment["GZ_SIM_RESOURCE_PATH"] = ":".join(filter(None, folders))
    bridge = str(bridge_program()), "--ros-args", "-p", f"config_file:={folder}/bridge.yaml"
    simulator = "gz", "sim", "-r", *([] if gui else ["-s"]), str(folder / "world.sdf")
    return [("ros_gz_bridge", bridge, environment), ("gz_sim", simulator, environment)]
