import xml.etree.ElementTree as xml

import numpy as np
import pytest
import yaml
from arms import FILES, initialised, real_urdf
from needs import arm_package

from safempc_ros.cli import main
from safempc_ros.studies.bench.joints import arm_urdf

arm_package("pinocchio")
ARM = arm_urdf(2)
LOOP = (
    '<joint name="strut" type="fixed"><parent link="link0"/><child link="link2"/></joint></robot>'
)


def written(folder, text, name="arm.urdf"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_a_real_arm_gets_its_limits_a_start_inside_them_and_a_far_goal(name, tmp_path, capsys):
    plant = yaml.safe_load(initialised(real_urdf(name), tmp_path).read_text())
    names, bounds = [joint["name"] for joint in plant["joints"]], plant["constraints"]["bounds"]
    limits = {j.get("name"): j.find("limit") for j in xml.parse(real_urdf(name)).findall("joint")}
    assert len(names) == (6 if name == "ur5" else 7)
    poses = zip(plant["backup"]["setpoint"][::2], plant["task"]["goal"][::2], strict=True)
    for joint, (start, goal) in zip(names, poses, strict=True):
        (low, high), given = (
            bounds[joint],
            {key: float(text) for key, text in limits[joint].items()},
        )
        assert given["lower"] <= low < min(start, goal) < max(start, goal) < high <= given["upper"]
        assert abs(goal - start) >= 0.5
        assert bounds[f"{joint}_effort"][1] == given["effort"]
    control = yaml.safe_load((tmp_path / "robot_controllers.yaml").read_text())
    assert control["effort_controller"]["ros__parameters"]["joints"] == names
    assert "guessed" in capsys.readouterr().out


@pytest.mark.parametrize("taken", ["robot.yaml", "robot_controllers.yaml"])
def test_no_file_is_overwritten(taken, tmp_path):
    urdf, mine = written(tmp_path, ARM), written(tmp_path, "mine", taken)
    assert main(["init", str(urdf), "--output", str(tmp_path / "robot.yaml")]) == 2
    assert mine.read_text() == "mine"
    assert sorted(tmp_path.iterdir()) == sorted([urdf, mine])


@pytest.mark.parametrize(
    ("old", "new", "joint", "key", "remedy"),
    [
        ('effort="120"', 'effort="0"', "joint1", "constraints.bounds.joint1_effort", "[-50,50]"),
        ('effort="120"', 'effort="1000"', "joint1", "constraints.bounds.joint1_effort", "[-50,50]"),
        ('velocity="2.5"', "", "joint1", "constraints.bounds.joint1_rate", "[-2,2]"),
        ('lower="-2.5"', 'lower="2.5"', "joint1", "constraints.bounds.joint1", "[-2,2]"),
        (
            'value="4.0"',
            'value="-4"',
            "joint1",
            "dynamics.links.link1",
            "{mass: 4, inertia: [.1,.1,.1]}",
        ),
        ('ixy="0"', 'ixy="1"', "joint1", "dynamics.links.link1", "{mass: 4, inertia: [.1,.1,.1]}"),
        ('type="revolute"', 'type="floating"', "joint1", "dynamics.locked.joint1", "0"),
        ("</robot>", LOOP, "strut", "dynamics.function", None),
        ('xyz="0 0 1"', 'xyz="0 0"', "joint1", "dynamics.urdf", None),
        ('<child link="link1"/>', '<child link="no"/>', "joint1", "dynamics.urdf", None),
    ],
)
def test_what_cannot_be_right_is_named_with_its_key(old, new, joint, key, remedy, tmp_path, capsys):
    urdf = written(tmp_path, ARM.replace(old, new, 1))
    assert main(["init", str(urdf), "--output", str(tmp_path / "robot.yaml")]) == 2
    said = capsys.readouterr().err
    assert f"'{joint}'" in said
    assert key in said
    assert list(tmp_path.iterdir()) == [urdf]
    if remedy:
        initialised(urdf, tmp_path, "--set", f"{key}={remedy}")


@pytest.mark.parametrize("text", ["", "<robot", "<sdf/>", "<robot/>", "\0\1"])
def test_what_is_no_robot_is_refused(text, tmp_path):
    assert main(["init", str(written(tmp_path, text)), "--output", str(tmp_path / "a.yaml")]) == 2


def test_a_xacro_file_is_expanded_with_its_arguments(tmp_path):
    arm_package("xacro")
    head = '<robot xmlns:xacro="http://www.ros.org/wiki/xacro" name="arm">'
    text = ARM.replace('<robot name="arm">', head).replace("joint2", "$(arg side)-elbow")
    urdf, output = written(tmp_path, text, "arm.urdf.xacro"), tmp_path / "robot.yaml"
    assert main(["init", str(urdf), "--output", str(output)]) == 2
    assert main(["init", str(urdf), "side:=left", "--output", str(output)]) == 0
    plant = yaml.safe_load(output.read_text())
    assert plant["dynamics"]["xacro_arguments"] == {"side": "left"}
    assert (plant["joints"][1]["name"], plant["joints"][1]["position"]) == (
        "left-elbow",
        "left_elbow",
    )


def test_a_compensating_driver_leaves_less_effort_for_commands(tmp_path):
    path = initialised(written(tmp_path, ARM), tmp_path, "--gravity-compensated")
    weight = 4.0 * 9.81 * np.hypot(0.1, 0.01)
    limit = yaml.safe_load(path.read_text())["constraints"]["bounds"]["joint2_effort"][1]
    assert 120 - weight - 0.11 <= limit <= 120 - weight
