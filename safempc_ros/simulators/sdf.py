"""A model as Gazebo takes it, and the few things needed to read and write SDF."""

import copy
import warnings
import xml.etree.ElementTree as xml
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Array


def numbers(text: str) -> Array:
    """The numbers in an element's text."""
    return np.array(text.split(), dtype=float)


def frame(position: Array, angles: Array) -> Array:
    """The homogeneous matrix of a position with roll, pitch and yaw."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", angles).as_matrix(), position
    return matrix


def roll_pitch_yaw(matrix: Array) -> Array:
    """The angles of a frame."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # Any of the solutions will do.
        return np.asarray(Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz"))


def pose_of(element: xml.Element | None) -> Array:
    """The frame in an element's `<pose>`."""
    values = numbers((element is not None and element.findtext("pose")) or "0 0 0 0 0 0")
    return frame(values[:3], values[3:])


def add(parent: xml.Element, tag: str, /, **children: Any) -> xml.Element:
    """A new element, with a child for each text, number or vector."""
    element = xml.SubElement(parent, tag)
    for name, value in children.items():
        xml.SubElement(element, name).text = " ".join(map(str, np.atleast_1d(value).tolist()))
    return element


def add_pose(parent: xml.Element, matrix: Array) -> None:
    """Give an element its `<pose>`."""
    values = [*matrix[:3, 3].tolist(), *roll_pitch_yaw(matrix).tolist()]
    xml.SubElement(parent, "pose").text = " ".join(map(str, values))


class Drive(NamedTuple):
    """One of the plant's joints, with what SDF cannot say of it. The plugin does all this.

    Attributes:
        rotor: The inertia of its motor, as seen at the joint.
        friction: Its dry friction while it slides.
        lag: Its actuator's time constant.
        carried: The mass of its link whose weight the driver makes up for.
        centre: Where that mass is, in the link's frame.
    """

    name: str
    rotor: float = 0.0
    friction: float = 0.0
    lag: float = 0.0
    carried: float = 0.0
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)


class Model(NamedTuple):
    """An SDF `<model>`, and the plant's joints in it."""

    sdf: xml.Element
    drives: list[Drive]

    def with_motors(self, friction: Array, lags: Array) -> "Model":
        """The model with this much more dry friction, and these lags, on its joints."""
        drives = [
            drive._replace(friction=drive.friction + more, lag=lag)
            for drive, more, lag in zip(self.drives, friction, lags, strict=True)
        ]
        return Model(self.sdf, drives)

    def with_plugin(self, step: int, interval: int, delay: int) -> xml.Element:
        """A copy of the `<model>` with the bridge's plugin. Times are in nanoseconds."""
        sdf = copy.deepcopy(self.sdf)
        plugin = add(sdf, "plugin", step=step, interval=interval, delay=delay)
        plugin.attrib.update(name="safempc::Bridge", filename="./bridge.so")
        joints = {joint.get("name"): joint for joint in sdf.findall("joint")}
        for drive in self.drives:
            inertia = drive.rotor + _link_inertia(sdf, joints[drive.name]) if drive.friction else 0
            add(plugin, "joint", **drive._asdict(), inertia=inertia)
            if drive.rotor:  # The plugin turns this damping into rotor inertia.
                (damping,) = joints[drive.name].findall("axis/dynamics/damping")
                damping.text = str(float(damping.text or 0) + drive.rotor * 1e9 / step)
        return sdf


def _link_inertia(model: xml.Element, joint: xml.Element) -> float:
    """Roughly what a joint has to move, counting only its own link."""
    link = next(e for e in model.findall("link") if e.get("name") == joint.findtext("child"))
    mass = float(link.findtext("inertial/mass", "1"))
    if joint.get("type") == "prismatic":
        return mass
    centre = (np.linalg.inv(pose_of(joint)) @ pose_of(link.find("inertial")))[:3, 3]
    arm = np.cross(numbers(joint.findtext("axis/xyz", "0 0 1")), centre)
    own = min(float(link.findtext(f"inertial/inertia/i{k}{k}", "1")) for k in "xyz")
    return own + mass * float(arm @ arm)
