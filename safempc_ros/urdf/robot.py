"""The rigid bodies of a robot, as Pinocchio reads them."""

import copy
import xml.etree.ElementTree as xml
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..errors import InputError, suggest
from ..extras import optional
from .description import Description, bad_inertia

PAYLOAD = "payload"
#: What each joint's parameters are called, after its name and an underscore.
ROTOR, FRICTION, MASS = "rotor", "friction", "mass_factor"


class Body(NamedTuple):
    """A link and all that is fixed to it, in a frame whose z is its joint's axis.

    Attributes:
        joint: Its joint's index among the plant's.
        parent: The index of the body that carries it, or -1 for the base.
        rotation: Its frame's axes in the parent's, with the joint at 0.
        offset: Its frame's origin there.
        moment: Its mass times its centre of mass.
        inertia: About its frame's origin.
    """

    joint: int
    parent: int
    slides: bool
    rotation: Array
    offset: Array
    mass: float
    moment: Array
    inertia: Array


def bare(root: xml.Element) -> str:
    """Only what bears on the motion, so that no mesh, plugin or odd limit is in a parser's way."""
    robot = xml.Element("robot", name="robot")
    for element in copy.deepcopy(root.findall("link") + root.findall("joint")):
        kept = ("inertial",) if element.tag == "link" else ("parent", "child", "origin", "axis")
        element[:] = [part for part in element if part.tag in kept]
        if element.get("type", "fixed") != "fixed":
            element.set("type", element.get("type", "").replace("continuous", "revolute"))
            xml.SubElement(
                element, "limit", lower="-1e6", upper="1e6", effort="1e6", velocity="1e6"
            )
        robot.append(element)
    return xml.tostring(robot, encoding="unicode")


def _frame_along(axis: Array) -> Array:
    """A rotation that takes z to the axis, with as many zeros as can be."""
    across = np.cross(np.roll(np.eye(3), -1, axis=0)[np.abs(axis).argmax() - 2], axis)
    across /= np.linalg.norm(across)
    return np.column_stack([across, np.cross(axis, across), axis])


class Robot:
    """A description in which the named joints move.

    Attributes:
        root: Its XML, with all other joints fixed.
        model: Pinocchio's model of that.
        bodies: One per joint, each after its parent.
        tip: The link that holds the payload.
        payload: The index of that link's body, and the payload's place in it.
    """

    def __init__(self, description: Description, names: Sequence[str], tip: str | None) -> None:
        self.description, self.names = description, list(names)
        self.root, pinocchio = description.with_only(names), optional("pinocchio", "urdf")
        try:
            model = self.model = pinocchio.buildModelFromXML(bare(self.root))
        except (ValueError, RuntimeError) as error:
            raise InputError(f"dynamics.urdf: Pinocchio cannot read it: {error}") from None
        data, frames, self.bodies = model.createData(), [np.eye(3)], list[Body]()
        pinocchio.computeSubtreeMasses(model, data)
        for k, name in list(enumerate(model.names))[1:]:
            joint, place, inertia = (
                description.joints[name],
                model.jointPlacements[k],
                model.inertias[k],
            )
            if not data.mass[k] > 0:
                raise bad_inertia(joint.child, name, "no mass, nor has any link after it")
            motion = pinocchio.computeJointJacobian(model, data, np.zeros(model.nq), k)
            motion = np.reshape(motion, (6, -1))[:, k - 1]
            frames.append(own := _frame_along(motion[:3] + motion[3:]))
            before = frames[model.parents[k]].T
            self.bodies.append(
                Body(
                    self.names.index(name),
                    model.parents[k] - 1,
                    joint.kind == "prismatic",
                    before @ place.rotation @ own,
                    before @ place.translation,
                    inertia.mass,
                    inertia.mass * own.T @ inertia.lever,
                    own.T @ inertia.matrix()[3:, 3:] @ own,
                )
            )
        links = {f.name: f for f in model.frames if f.type == pinocchio.BODY and f.parentJoint}
        self.tip = tip or self._furthest(links)
        if self.tip not in links:
            raise InputError(f"dynamics.payload_link: no moving link; {suggest(self.tip, links)}")
        holder = links[self.tip]
        self.payload = (
            holder.parentJoint - 1,
            frames[holder.parentJoint].T @ holder.placement.translation,
        )

    def _furthest(self, links: Mapping[str, Any]) -> str:
        last = self.model.getJointId(self.names[-1])
        own = [name for name, frame in links.items() if frame.parentJoint == last]
        return max(own[::-1], key=lambda name: np.linalg.norm(links[name].placement.translation))

    def defaults(self) -> dict[str, float]:
        """Every parameter that the robot can have, at the value that the URDF implies."""
        values = {PAYLOAD: 0.0}
        for name in self.names:
            values[f"{name}_{ROTOR}"], values[f"{name}_{MASS}"] = 0.0, 1.0
            values[f"{name}_{FRICTION}"] = self.description.joints[name].damping
        return values

    def per_joint(self, kind: str, parameters: Mapping[str, Any]) -> list[Any]:
        """One kind of parameter, in the order of the joints."""
        values = self.defaults() | dict(parameters)
        return [values[f"{name}_{kind}"] for name in self.names]

    def text(self, parameters: Mapping[str, float]) -> str:
        """The URDF with these masses and this payload, for a simulator."""
        root = xml.fromstring(bare(self.root))
        factors = dict(zip(self.names, self.per_joint(MASS, parameters), strict=True))
        own: dict[str, Any] = {}
        for joint in self.description.joints.values():
            own[joint.child] = factors.get(joint.name, own.get(joint.parent, 1.0))
        for link in root.findall("link"):
            for part in link.findall("inertial/mass") + link.findall("inertial/inertia"):
                factor = float(own.get(link.get("name", ""), 1.0))
                part.attrib = {key: repr(factor * float(text)) for key, text in part.items()}
        if mass := float(parameters.get(PAYLOAD, 0.0)):
            name = "safempc_payload"
            inertial = xml.SubElement(xml.SubElement(root, "link", name=name), "inertial")
            xml.SubElement(inertial, "mass", value=repr(mass))
            xml.SubElement(
                inertial, "inertia", ixx="0", ixy="0", ixz="0", iyy="0", iyz="0", izz="0"
            )
            mount = xml.SubElement(root, "joint", name=name, type="fixed")
            xml.SubElement(mount, "parent", link=self.tip)
            xml.SubElement(mount, "child", link=name)
        return xml.tostring(root, encoding="unicode")
