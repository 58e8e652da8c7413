"""Modern Gazebo (gz-sim) and ros_gz_bridge, from stock parts only."""

import os
import shutil
import xml.etree.ElementTree as xml
from pathlib import Path

import yaml

from ..errors import SafeMpcError
from ..files import data_path
from ..plants.loader import Plant
from .models import read_model, world


def _find(relative: str) -> Path | None:
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(":"))
    return next((path for prefix in prefixes if (path := Path(prefix, relative)).exists()), None)


def is_installed() -> bool:
    """Whether gz-sim and its bridge can be run. Gazebo Classic has a `gz` command too."""
    return bool(
        shutil.which("gz")
        and _find("lib/ros_gz_bridge/parameter_bridge")
        and not shutil.which("gzserver")
    )


def write_world(plant: Plant, sdf: Path, path: Path, speed: float = 1.0) -> None:
    """The world, with a state publisher and a force input for each driven joint."""
    model, joints = read_model(sdf), plant.settings.joints
    model.set("name", "plant")

    def system(library: str, name: str, joint_names: list[str]) -> xml.Element:
        plugin = xml.SubElement(
            model, "plugin", filename=f"gz-sim-{library}-system", name=f"gz::sim::systems::{name}"
        )
        for joint in joint_names:
            xml.SubElement(plugin, "joint_name").text = joint
        return plugin

    states = system("joint-state-publisher", "JointStatePublisher", joints.names)
    xml.SubElement(states, "update_rate").text = "250"  # Older releases publish at every step.
    for k in joints.driven:
        system("apply-joint-force", "ApplyJointForce", [joints.names[k]])
    xml.ElementTree(world("gz_sim", model, speed)).write(path)


def bridge_entries(plant: Plant, namespace: str) -> list[dict[str, str]]:
    """The shipped bridge configuration, with its force entry repeated for each driven joint."""
    *entries, force = yaml.safe_load(data_path("gazebo", "bridge.yaml").read_text())
    joints = plant.settings.joints
    entries += [
        {key: value.replace("JOINT", joints.names[k]) for key, value in force.items()}
        for k in joints.driven
    ]
    prefix = "/".join(["", *filter(None, namespace.split("/")), ""])
    return [entry | {"ros_topic_name": prefix + entry["ros_topic_name"]} for entry in entries]


def programs(
    plant: Plant, sdf: Path, folder: Path, namespace: str, speed: float, gui: bool
) -> list[tuple[str, tuple[str, ...], dict[str, str]]]:
    """The name, command and environment of the bridge and of the simulator."""
    if not is_installed():
        raise SafeMpcError(
            "gz-sim is missing: install ros_gz for your ROS distribution, and source it"
        )
    write_world(plant, sdf, folder / "world.sdf", speed)
    (folder / "bridge.yaml").write_text(yaml.safe_dump(bridge_entries(plant, namespace)))
    environment = {"GZ_IP": "127.0.0.1", "GZ_PARTITION": folder.name}
    bridge = (
        str(_find("lib/ros_gz_bridge/parameter_bridge")),
        "--ros-args",
        "-p",
        f"config_file:={folder}/bridge.yaml",
    )
    simulator = "gz", "sim", "-r", *([] if gui else ["-s"]), str(folder / "world.sdf")
    return [("ros_gz_bridge", bridge, environment), ("gz_sim", simulator, environment)]
