import xml.etree.ElementTree as xml

import numpy as np
import pytest
from helpers import wait_for

from safempc_ros import InputError, load_plant
from safempc_ros.simulators.models import plant_model, tip_position, to_urdf


def test_the_urdf_has_the_sdfs_links_and_joints(cartpole):
    robot = xml.fromstring(to_urdf(plant_model(cartpole).sdf))
    assert [link.get("name") for link in robot.findall("link")] == ["world", "rail", "cart", "pole"]
    hinge = robot.find("joint[@name='hinge']")
    assert (hinge.get("type"), hinge.find("origin").get("xyz")) == ("continuous", "0.0 -0.12 0.0")
    assert robot.find("joint[@name='slider']/limit").get("upper") == "3.05"


def test_a_positive_angle_leans_towards_negative_x(cartpole):
    tip = tip_position(plant_model(cartpole).sdf, ["slider", "hinge"])
    np.testing.assert_allclose(
        tip(np.array([1.0, 0.3])), [1 - 0.5 * np.sin(0.3), -0.12, 0.8 + 0.5 * np.cos(0.3)]
    )


def test_a_plant_without_a_model_is_refused():
    with pytest.raises(InputError, match="--sdf"):
        plant_model(load_plant("arm"))


def test_commands_can_be_one_scalar_per_joint(graph):
    run, heard = graph(plant="arm"), {"shoulder": [], "elbow": []}
    run.set("controller", command_type="scalars")
    for joint, values in heard.items():
        run.listen(
            "commands/JOINT",
            lambda command, values=values: values.append(command.data),
            f"commands/{joint}",
        )

    def sent_apart(status):
        shoulder, elbow = status.input
        return shoulder != elbow and shoulder in heard["shoulder"] and elbow in heard["elbow"]

    run.start("plant", "controller")
    run.next("status", lambda each: each.mode)
    assert wait_for(lambda: any(sent_apart(each) for each in run.heard["status"] if each.mode))


@pytest.mark.thorough
def test_the_plan_and_its_tube_are_published_as_markers(graph):
    run = graph(markers=True)
    run.listen("markers")
    run.listen("plan")
    plans = run.heard["plan"]
    _, path, *tube, rest = run.start("plant", "controller", "markers").next("markers").markers
    assert len(path.points) == len(tube) >= 2
    assert tube[0].pose.position.z == pytest.approx(1.3, abs=0.03)
    assert (rest.ns, rest.pose.position.z) == ("rest", pytest.approx(1.3))
    wait_for(lambda: any(abs(each.rest[0] - rest.pose.position.x) < 1e-6 for each in plans[:]), 5)
    assert tube[-1].scale.z > tube[0].scale.z
