"""A URDF as XML: expanded, checked, and with the joints that take no part made fixed."""

import copy
import math
import xml.etree.ElementTree as xml
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Array
from ..errors import InputError, suggest
from ..extras import optional

MOVABLE = ("revolute", "continuous", "prismatic")
_FREE = ("floating", "planar")
_MOMENTS = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")
# No body has a moment above the sum of the other two. Makers' files miss that by less than this.
_LOPSIDED = 2.0
# The libraries that read a URDF recurse along its links and into its elements, on a finite stack.
_MOST_LINKS, _DEEPEST_ELEMENT = 5000, 100


class Joint(NamedTuple):
    """What the file says of one joint. A limit that it does not give is NaN."""

    name: str
    kind: str
    parent: str
    child: str
    lower: float
    upper: float
    velocity: float
    effort: float
    damping: float
    friction: float
    mimics: str


def _numbers(owner: xml.Element, tag: str, key: str, default: str) -> Array:
    element = owner.find(tag)
    text = default if element is None else element.get(key, default)
    try:
        return np.array(text.split(), dtype=float).reshape(len(default.split()))
    except ValueError:
        raise InputError(
            f"dynamics.urdf: {owner.tag} '{owner.get('name')}' has {key}=\"{text}\" in <{tag}>, "
            f"expected {len(default.split())} number(s)"
        ) from None


def _number(owner: xml.Element, tag: str, key: str, default: float = math.nan) -> float:
    return float(_numbers(owner, tag, key, str(default))[0])


def _text(values: Array) -> str:
    return " ".join(map(repr, np.ravel(values).tolist()))


def _joint(element: xml.Element) -> Joint:
    parent, child, mimics = (
        next((each.get(key, "") for each in element.findall(tag)), "")
        for tag, key in (("parent", "link"), ("child", "link"), ("mimic", "joint"))
    )
    return Joint(
        element.get("name", ""),
        element.get("type", ""),
        parent,
        child,
        _number(element, "limit", "lower"),
        _number(element, "limit", "upper"),
        _number(element, "limit", "velocity"),
        _number(element, "limit", "effort"),
        _number(element, "dynamics", "damping", 0.0),
        _number(element, "dynamics", "friction", 0.0),
        mimics,
    )


def _parse(path: Path, arguments: Mapping[str, str]) -> xml.Element:
    try:
        root = xml.parse(path).getroot()
    except (OSError, xml.ParseError, ValueError, LookupError) as error:
        raise InputError(f"dynamics.urdf: {path} is not readable XML ({error})") from None
    if path.suffix == ".xacro" or any("xacro}" in element.tag for element in root.iter()):
        xacro = optional("xacro", "urdf")
        try:
            root = xml.fromstring(xacro.process_file(str(path), mappings=dict(arguments)).toxml())
        except Exception as error:  # It evaluates the file's expressions, which can raise anything.
            raise InputError(
                f"dynamics.urdf: xacro cannot expand {path}: {str(error).strip()}. Its arguments "
                "come from dynamics.xacro_arguments, and packages from the sourced workspace"
            ) from None
    if root.tag != "robot":
        raise InputError(f"dynamics.urdf: {path} holds <{root.tag}>, expected <robot>")
    if (links := len(root.findall("link"))) > _MOST_LINKS:
        raise InputError(f"dynamics.urdf: {path} has {links} links, and the limit is {_MOST_LINKS}")
    if root.find("/".join("*" * (_DEEPEST_ELEMENT + 1))) is not None:
        raise InputError(f"dynamics.urdf: {path} nests elements over {_DEEPEST_ELEMENT} deep")
    return root


class Description:
    """The file of a `dynamics` section.

    Attributes:
        joints: All joints by name, each after the one that carries it.
    """

    def __init__(self, section: Mapping[str, Any], folder: Path) -> None:
        self._section = section
        self.root = _parse(folder / Path(section["urdf"]).expanduser(), section["xacro_arguments"])
        self.links = {link.get("name", ""): link for link in self.root.findall("link")}
        self.joints = self._tree([_joint(each) for each in self.root.findall("joint")])
        for key, valid in (("locked", self.joints), ("links", self.links)):
            for name in section[key].keys() - valid.keys():
                raise InputError(f"dynamics.{key}.{name}: not in the URDF; {suggest(name, valid)}")
        for name, given in section["links"].items():
            _replace_inertia(self.links[name], given["mass"], given["inertia"])
        for joint in self.joints.values():
            if joint.kind in _FREE and joint.name not in section["locked"]:
                raise InputError(
                    f"dynamics.urdf: joint '{joint.name}' is {joint.kind}, and only a fixed base "
                    f"is supported. If it is bolted down, set dynamics.locked.{joint.name} to 0"
                )

    def _tree(self, joints: list[Joint]) -> dict[str, Joint]:
        carriers: dict[str, Joint] = {}
        uses, carried = Counter(joint.name for joint in joints), defaultdict(list)
        for joint in joints:
            where = f"dynamics.urdf: joint '{joint.name}'"
            if joint.kind not in (*MOVABLE, *_FREE, "fixed"):
                raise InputError(f"{where} has the unknown type '{joint.kind}'")
            if uses[joint.name] > 1:
                raise InputError(f"{where} is defined twice")
            for link in (joint.parent, joint.child):
                if link not in self.links:
                    raise InputError(f"{where} names the link '{link}', which does not exist")
            if carriers.setdefault(joint.child, joint) is not joint:
                raise _loop(joint)
            carried[joint.parent].append(joint)
        roots = [link for link in self.links if link not in carriers]
        if len(roots) > 1:
            raise InputError(f"dynamics.urdf: no joint connects '{roots[0]}' and '{roots[1]}'")
        ordered, waiting = {}, [joint for root in roots for joint in reversed(carried[root])]
        while waiting:
            joint = waiting.pop()
            ordered[joint.name] = joint
            waiting += reversed(carried[joint.child])
        for joint in reversed(joints):
            if joint.name not in ordered:
                raise _loop(joint)
        return ordered

    def held_at(self, name: str) -> float:
        """Where a joint that takes no part stands: as given, as its leader, or nearest to 0."""
        joint, locked = self.joints[name], self._section["locked"]
        if name in locked:
            return float(locked[name])
        if joint.mimics in self.joints and not self.joints[joint.mimics].mimics:
            element = next(each for each in self.root.findall("joint") if each.get("name") == name)
            factor = _number(element, "mimic", "multiplier", 1.0)
            return factor * self.held_at(joint.mimics) + _number(element, "mimic", "offset", 0.0)
        return min(max(0.0, joint.lower), joint.upper) if joint.lower < joint.upper else 0.0

    def with_only(self, moving: Sequence[str]) -> xml.Element:
        """The robot with all other joints fixed where they are held."""
        movable = [name for name, joint in self.joints.items() if joint.kind in MOVABLE]
        for name in moving:
            if name not in movable:
                raise InputError(
                    f"joints: '{name}' is no movable joint of the URDF; {suggest(name, movable)}"
                )
            if name in self._section["locked"]:
                raise InputError(f"dynamics.locked.{name}: it is among the joints too")
            if leader := self.joints[name].mimics:
                raise InputError(f"joints: '{name}' mimics '{leader}', so it is locked")
        root, carriers = copy.deepcopy(self.root), dict[str, str]()
        for joint in self.joints.values():
            carriers[joint.child] = (
                joint.name if joint.name in moving else carriers.get(joint.parent, "")
            )
            if carriers[joint.child]:
                _check_inertia(self.links[joint.child], carriers[joint.child])
        for element in root.findall("joint"):
            name = element.get("name", "")
            if name in moving and not np.abs(_numbers(element, "axis", "xyz", "1 0 0")).sum() > 0:
                raise InputError(f"dynamics.urdf: joint '{name}' has an axis of no length")
            if name not in moving and element.get("type") != "fixed":
                _fix(element, self.held_at(name))
        return root


def _loop(joint: Joint) -> InputError:
    return InputError(
        f"dynamics.urdf: joint '{joint.name}' closes a loop at link '{joint.child}', and only a "
        "tree is supported. Give such a mechanism's equations as dynamics.function"
    )


def _child(parent: xml.Element, tag: str) -> xml.Element:
    found = parent.find(tag)
    return xml.SubElement(parent, tag) if found is None else found


def _fix(joint: xml.Element, position: float) -> None:
    if position and joint.get("type") in MOVABLE:
        axis = _numbers(joint, "axis", "xyz", "1 0 0")
        move, place = (
            position * axis / np.linalg.norm(axis),
            _numbers(joint, "origin", "xyz", "0 0 0"),
        )
        turn = Rotation.from_euler("xyz", _numbers(joint, "origin", "rpy", "0 0 0"))
        if joint.get("type") == "prismatic":
            _child(joint, "origin").set("xyz", _text(place + turn.apply(move)))
        else:
            _child(joint, "origin").set("rpy", _text(_angles(turn * Rotation.from_rotvec(move))))
    joint.set("type", "fixed")
    for part in [part for part in joint if part.tag not in ("parent", "child", "origin")]:
        joint.remove(part)


def _angles(turn: Rotation) -> Array:
    """Roll, pitch and yaw. SciPy's own warn at a pitch of 90 degrees, which URDFs are full of."""
    matrix = turn.as_matrix()
    yaw = math.atan2(matrix[1, 0], matrix[0, 0])
    left = Rotation.from_rotvec([0, 0, -yaw]).as_matrix() @ matrix
    return np.array([math.atan2(-left[1, 2], left[1, 1]), math.atan2(-left[2, 0], left[0, 0]), yaw])


def _replace_inertia(link: xml.Element, mass: float, moments: Sequence[float]) -> None:
    inertial = _child(link, "inertial")
    _child(inertial, "mass").set("value", repr(mass))
    _child(inertial, "inertia").attrib = dict(
        zip(_MOMENTS, _text(np.diag(moments)).split(), strict=True)
    )


def _check_inertia(link: xml.Element, joint: str) -> None:
    mass = _number(link, "inertial/mass", "value", 0.0)
    inertia = np.reshape([_number(link, "inertial/inertia", key, 0.0) for key in _MOMENTS], (3, 3))
    moments = np.linalg.eigvalsh(inertia) if np.isfinite(inertia).all() else np.full(3, np.nan)
    if not 0 <= mass < math.inf:
        fault = f"a mass of {mass:g}"
    elif not (moments[0] >= -1e-9 and moments[2] <= _LOPSIDED * moments[:2].sum() + 1e-6):
        fault = f"the principal moments {', '.join(f'{each:.3g}' for each in moments)}"
    else:
        return
    raise bad_inertia(link.get("name", ""), joint, f"{fault}, which no body has")


def bad_inertia(link: str, joint: str, fault: str) -> InputError:
    """The error that says where to give a better one."""
    return InputError(
        f"dynamics.urdf: link '{link}', on joint '{joint}', has {fault}. Set dynamics.links.{link} "
        "to {mass: KG, inertia: [IXX, IYY, IZZ]}"
    )
