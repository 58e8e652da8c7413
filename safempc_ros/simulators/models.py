"""The SDF model is each plant's one source of truth. Worlds and URDF are made from it."""

import xml.etree.ElementTree as xml
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Array
from ..errors import InputError
from ..files import data_path
from ..plants.loader import Plant
from ..urdf.plant import robot_of
from ..urdf.robot import FRICTION, ROTOR
from .sdf import Drive, Model, pose_of, roll_pitch_yaw
from .urdf import from_urdf


def read_sdf(path: Path) -> xml.Element:
    """The root of an SDF file."""
    try:
        return xml.parse(path).getroot()
    except (OSError, xml.ParseError) as error:
        raise InputError(f"{path}: not a readable SDF file ({error})") from None


def model_with(names: list[str], root: xml.Element, path: Path) -> xml.Element:
    """The `<model>` with these joints, in a file that has a model or a world."""
    models = [*root.findall("model"), *root.findall("world/model")]
    if not models:
        raise InputError(f"{path}: has no <model>")
    joints = [[joint.get("name") for joint in model.findall("joint")] for model in models]
    model, found = max(
        zip(models, joints, strict=True), key=lambda each: len({*each[1]} & {*names})
    )
    for name in names:
        if name not in found:
            raise InputError(f"{path}: no joint '{name}' among {found}")
    return model


def plant_model(plant: Plant, given: str = "") -> Model:
    """The model in the given SDF file, or else the plant's URDF, or the shipped one of its name."""
    names, document = plant.settings.joints.names, plant.settings.document
    if document["dynamics"]["urdf"] and not given:
        robot = robot_of(document, plant.path.parent)
        true = dict(zip(plant.equations.names, plant.truth.tolist(), strict=True))
        rotor, viscous = (np.array(robot.per_joint(kind, true)) for kind in (ROTOR, FRICTION))
        carried = robot.text({}) if document["dynamics"]["gravity_compensated"] else None
        return from_urdf(robot.text(true), names, rotor, viscous, 0 * rotor, carried)
    path = Path(given) if given else data_path("gazebo", "models", plant.system.name, "model.sdf")
    if not given and not path.exists():
        raise InputError(
            f"no Gazebo model is shipped for '{plant.system.name}'; give one with --sdf"
        )
    return Model(model_with(names, read_sdf(path), path), [Drive(name) for name in names])


def world(name: str, model: xml.Element, step: float, gui: bool, speed: float = 0.0) -> xml.Element:
    """The shipped world of `classic` or `harmonic` with the model in it. Speed 0 is no limit."""
    root = read_sdf(data_path("gazebo", "worlds", f"{name}.sdf"))
    for tag, value in {"max_step_size": step, "real_time_factor": speed}.items():
        for element in root.iter(tag):
            element.text = str(value)
    for system in root[0].findall("plugin"):
        # It serves only the viewer, and doubles the cost of a step.
        if "SceneBroadcaster" in system.get("name", "") and not gui:
            root[0].remove(system)
    root[0].append(model)
    return root


def _origin(parent: xml.Element, matrix: Array) -> None:
    angles = roll_pitch_yaw(matrix)
    xml.SubElement(
        parent, "origin", xyz=" ".join(map(str, matrix[:3, 3])), rpy=" ".join(map(str, angles))
    )


def to_urdf(model: xml.Element) -> str:
    """The model's looks and joints for RViz. Each joint must sit at its child link's origin."""
    robot = xml.Element("robot", name=model.get("name", ""))
    xml.SubElement(robot, "link", name="world")
    poses = {"world": np.eye(4)}
    for link in model.findall("link"):
        name = link.get("name", "")
        poses[name], twin = pose_of(link), xml.SubElement(robot, "link", name=name)
        for visual in link.findall("visual"):
            looks, shape = xml.SubElement(twin, "visual"), visual.findall("geometry/*")[0]
            _origin(looks, pose_of(visual))
            xml.SubElement(
                xml.SubElement(looks, "geometry"),
                shape.tag,
                {part.tag: part.text or "" for part in shape},
            )
            material = xml.SubElement(looks, "material", name=f"{name}_{visual.get('name')}")
            xml.SubElement(
                material, "color", rgba=visual.findtext("material/diffuse", "0.5 0.5 0.5 1")
            )
    for joint in model.findall("joint"):
        parent, child, kind = (
            joint.findtext("parent", ""),
            joint.findtext("child", ""),
            joint.get("type", ""),
        )
        ends = {end: joint.findtext(f"axis/limit/{end}", "") for end in ("lower", "upper")}
        kind = "continuous" if kind == "revolute" and not all(ends.values()) else kind
        twin = xml.SubElement(robot, "joint", name=joint.get("name", ""), type=kind)
        xml.SubElement(twin, "parent", link=parent)
        xml.SubElement(twin, "child", link=child)
        _origin(twin, np.linalg.inv(poses[parent]) @ poses[child])
        if kind != "fixed":
            xml.SubElement(twin, "axis", xyz=joint.findtext("axis/xyz", "0 0 1"))
        if kind in ("revolute", "prismatic"):
            ends = {end: value for end, value in ends.items() if value}
            xml.SubElement(twin, "limit", ends, effort="1000", velocity="1000")
    xml.indent(robot)
    return xml.tostring(robot, encoding="unicode")


def robot_description(plant: Plant, given: str = "") -> str:
    """The URDF for RViz: the plant's own with its meshes, or else one made from its model."""
    if given or not plant.settings.document["dynamics"]["urdf"]:
        return to_urdf(plant_model(plant, given).sdf)
    robot = robot_of(plant.settings.document, plant.path.parent).root
    carried = {child.get("link") for child in robot.findall("joint/child")}
    links = [link.get("name", "") for link in robot.findall("link")]
    if "world" not in links:  # The view and the markers are in that frame.
        xml.SubElement(robot, "link", name="world")
        anchor = xml.SubElement(robot, "joint", name="safempc_anchor", type="fixed")
        xml.SubElement(anchor, "parent", link="world")
        xml.SubElement(anchor, "child", link=next(link for link in links if link not in carried))
    return xml.tostring(robot, encoding="unicode")


def tip_position(model: xml.Element, names: list[str]) -> Callable[[Array], Array]:
    """Joint readings -> the world position of the last joint's link's centre of mass."""
    links = {link.get("name"): link for link in model.findall("link")}
    joints = {joint.findtext("child"): joint for joint in model.findall("joint")}
    child = next(link for link, joint in joints.items() if joint.get("name") == names[-1])
    rest, chain = (pose_of(links[child]) @ pose_of(links[child].find("inertial")))[:3, 3], []
    while child in joints:
        joint, frame = joints[child], pose_of(links[child]) @ pose_of(joints[child])
        if (name := joint.get("name", "")) in names:
            axis = frame[:3, :3] @ np.array(
                joint.findtext("axis/xyz", "0 0 1").split(), dtype=float
            )
            chain.append((names.index(name), joint.get("type") == "prismatic", frame[:3, 3], axis))
        child = joint.findtext("parent")

    def position(readings: Array) -> Array:
        point = rest
        for k, slides, centre, axis in chain:
            move = axis * readings[k]
            point = (
                point + move
                if slides
                else centre + Rotation.from_rotvec(move).apply(point - centre)
            )
        return np.asarray(point)

    return position
