"""Makes a Gazebo model from a URDF. It needs no meshes: links are drawn as rods."""

import xml.etree.ElementTree as xml
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..core.arrays import Array
from .sdf import Drive, Model, add, add_pose, frame, numbers

# Gazebo refuses a body with no mass or no extent, which a URDF may have between two joints.
_LEAST_MASS, _LEAST_MOMENT = 1e-6, 1e-9
_ROD_RADIUS, _HUB_RADIUS = 0.025, 0.04
_ROD_COLOUR, _HUB_COLOUR = "0.6 0.6 0.63 1", "0.1 0.35 0.8 1"
_ENTRIES = {
    "ixx": (0, 0),
    "ixy": (0, 1),
    "ixz": (0, 2),
    "iyy": (1, 1),
    "iyz": (1, 2),
    "izz": (2, 2),
}


@dataclass
class _Body:
    """A link and all that is fixed to it.

    Attributes:
        pose: Where it is in the world when every joint is at 0.
        joint: The URDF joint that moves it, and the name of the body before it.
        moments: The integral of [r; 1] [r; 1]^T over its mass, which simply adds up.
        points: Where other links are attached.
    """

    name: str
    pose: Array
    joint: tuple[xml.Element, str] | None = None
    moments: Array = field(default_factory=lambda: np.zeros((4, 4)))
    points: list[Array] = field(default_factory=list)

    @property
    def mass(self) -> float:
        return max(float(self.moments[3, 3]), _LEAST_MASS)

    @property
    def centre(self) -> Array:
        return np.asarray(self.moments[:3, 3] / self.mass)

    def inertia(self) -> Array:
        """About its centre of mass."""
        spread = self.moments[:3, :3] - self.mass * np.outer(self.centre, self.centre)
        values, axes = np.linalg.eigh(spread)
        values = np.maximum(values, _LEAST_MOMENT)
        return np.asarray(axes * (values.sum() - values) @ axes.T)


def _origin(element: xml.Element) -> Array:
    given = next((origin.attrib for origin in element.findall("origin")), {})
    return frame(numbers(given.get("xyz", "0 0 0")), numbers(given.get("rpy", "0 0 0")))


def _moments(inertial: xml.Element, place: Array) -> Array:
    given = {name: text for part in inertial for name, text in part.attrib.items()}
    inertia, moments = np.zeros((3, 3)), np.zeros((4, 4))
    for name, (row, column) in _ENTRIES.items():
        inertia[row, column] = inertia[column, row] = float(given.get(name, 0))
    moments[:3, :3] = np.trace(inertia) / 2 * np.eye(3) - inertia
    moments[3, 3] = float(given.get("value", 0))
    place = place @ _origin(inertial)
    return np.asarray(place @ moments @ place.T)


def _bodies(text: str, moving: list[str]) -> list[_Body]:
    """The base, and one body for each of these joints. All other joints are taken as fixed."""
    robot = xml.fromstring(text)
    links = {link.get("name", ""): link for link in robot.findall("link")}
    joints = [
        (joint, joint.findall("parent")[0].attrib["link"], joint.findall("child")[0].attrib["link"])
        for joint in robot.findall("joint")
    ]

    def below(link: str, body: _Body, place: Array) -> Iterator[_Body]:
        for inertial in links[link].findall("inertial"):
            body.moments += _moments(inertial, place)
        for joint, parent, child in joints:
            if parent != link:
                continue
            there = place @ _origin(joint)
            body.points.append(there[:3, 3])
            if joint.get("name") in moving:
                # Gazebo has one namespace for links and joints, where a URDF has two.
                moved = _Body(f"{joint.get('name')}_body", body.pose @ there, (joint, body.name))
                yield moved
                yield from below(child, moved, np.eye(4))
            else:
                yield from below(child, body, there)

    root = next(name for name in links if all(name != child for *_, child in joints))
    base = _Body("fixed_base", np.eye(4))
    return [base, *below(root, base, np.eye(4))]


def _add_visual(link: xml.Element, pose: Array, colour: str, shape: str, **sizes: float) -> None:
    visual = xml.SubElement(link, "visual", name=f"part{len(link)}")
    add_pose(visual, pose)
    add(xml.SubElement(visual, "geometry"), shape, **sizes)
    add(visual, "material", ambient=colour, diffuse=colour)


def _add_link(model: xml.Element, body: _Body) -> None:
    link = xml.SubElement(model, "link", name=body.name)
    add_pose(link, body.pose)
    if body.joint:
        inertial, inertia = add(link, "inertial", mass=body.mass), body.inertia()
        add_pose(inertial, frame(body.centre, np.zeros(3)))
        add(inertial, "inertia", **{name: inertia[entry] for name, entry in _ENTRIES.items()})
    _add_visual(link, np.eye(4), _HUB_COLOUR, "sphere", radius=_HUB_RADIUS)
    for point in body.points or [2 * body.centre]:
        if (length := float(np.linalg.norm(point))) > _HUB_RADIUS:
            angles = [0, np.arccos(point[2] / length), np.arctan2(point[1], point[0])]
            pose = frame(point / 2, np.array(angles))
            _add_visual(link, pose, _ROD_COLOUR, "cylinder", radius=_ROD_RADIUS, length=length)


def _add_joint(
    model: xml.Element, urdf: xml.Element, parent: str, child: str, damping: float
) -> None:
    """It has no limits: Gazebo would enforce them, and so hide a violation."""
    joint = add(model, "joint", parent=parent, child=child)
    joint.set("name", urdf.get("name", ""))
    joint.set("type", "prismatic" if urdf.get("type") == "prismatic" else "revolute")
    axis = numbers(next((each.get("xyz", "") for each in urdf.findall("axis")), "1 0 0"))
    add(add(joint, "axis", xyz=axis / np.linalg.norm(axis)), "dynamics", damping=damping)
    add(xml.SubElement(joint, "physics"), "ode", implicit_spring_damper="true")


def from_urdf(
    text: str,
    names: list[str],
    rotor: Array,
    viscous: Array,
    dry: Array,
    compensated: str | None = None,
) -> Model:
    """The robot of a URDF, bolted to the world.

    Args:
        text: The URDF.
        names: The joints that move.
        rotor: The inertia of each one's motor.
        viscous: Each one's viscous friction.
        dry: Each one's dry friction.
        compensated: If the driver adds the gravity torque, the URDF that it goes by.
    """
    model, drives = xml.Element("model", name="robot"), {}
    bodies = _bodies(text, names)
    known = {body.name: body for body in _bodies(compensated, names)} if compensated else {}
    for body in bodies:
        _add_link(model, body)
    anchor = add(model, "joint", parent="world", child=bodies[0].name)
    anchor.attrib.update(name="fixed_base_anchor", type="fixed")
    for body in bodies:
        if body.joint:
            k = names.index(body.joint[0].get("name", ""))
            _add_joint(model, *body.joint, body.name, viscous[k])
            drives[k] = Drive(names[k], rotor[k], dry[k])
            if carried := known.get(body.name):
                drives[k] = drives[k]._replace(carried=carried.mass, centre=tuple(carried.centre))
    return Model(model, [drives[k] for k in range(len(names))])
