import subprocess
import xml.etree.ElementTree as xml

import pytest
import yaml
from helpers import ROOT, safempc, wait_for

from safempc_ros import load_plant
from safempc_ros.bringup.interfaces import joint_topics
from safempc_ros.simulators import ros_gz
from safempc_ros.simulators.models import plant_model


def with_joint(name, tmp_path):
    """The pendulum's plant file, with its joint under another name."""
    text = (ROOT / "config/pendulum.yaml").read_text()
    (tmp_path / "plant.yaml").write_text(text.replace("name: hinge", f"name: {name}"))
    return tmp_path / "plant.yaml"


def test_every_joint_gets_a_topic_of_its_own_that_ros_accepts(ros):
    from rclpy.validate_topic_name import validate_topic_name

    topics = joint_topics(["joint-1", "joint_1", "1st", "left arm/wrist", "ключ"]).values()
    assert "commands/joint_1" in topics
    assert len(set(topics)) == 5
    assert all(map(validate_topic_name, topics))


@pytest.mark.thorough
def test_a_users_world_takes_forces_on_the_topics_of_the_bridges_file(harmonic, tmp_path):
    model = plant_model(load_plant("pendulum")).sdf
    model.find("joint[@name='hinge']").set("name", "joint-1")
    text = f'<sdf version="1.6"><world name="lab">{xml.tostring(model, "unicode")}</world></sdf>'
    (tmp_path / "lab.sdf").write_text(text)
    plant = load_plant(with_joint("joint-1", tmp_path))
    ros_gz.write_files(
        plant, joint_topics(["joint-1"]), str(tmp_path / "lab.sdf"), tmp_path, "left"
    )
    entries = yaml.safe_load((tmp_path / "bridge.yaml").read_text())
    names = [each["ros_topic_name"] for each in entries]
    assert names == ["/left/clock", "/left/joint_states", "/left/commands/joint_1"]

    clock, states, force = (each["gz_topic_name"] for each in entries)
    script = (
        f"({harmonic.server}) & gz topic -e -n 1 -t {clock} >clock; "
        f"timeout 60 gz topic -e -t {states} >states & "
        f"until [ -e done ]; do gz topic -t {force} -m gz.msgs.Double -p 'data: -0.3'; done; kill 0"
    )
    (tmp_path / "states").touch()
    place = {"cwd": tmp_path, "env": harmonic.environment(tmp_path), "start_new_session": True}
    with subprocess.Popen(["timeout", "60", *harmonic.command(script, tmp_path)], **place):
        try:
            wait_for(lambda: "position: -1." in (tmp_path / "states").read_text())
        finally:
            (tmp_path / "done").touch()
    assert "sim {" in (tmp_path / "clock").read_text()


def test_commands_can_be_one_scalar_per_joint_whatever_its_name(graph, tmp_path):
    run, heard = graph(plant=str(with_joint("joint-1", tmp_path))), []
    run.set("controller", command_type="scalars")
    run.listen("commands/JOINT", lambda command: heard.append(command.data), "commands/joint_1")
    status = run.start("plant", "controller").next("status", lambda each: each.input)
    wait_for(lambda: status.input[0] in heard)


@pytest.mark.skipif(not ros_gz.bridge_program(), reason="ros_gz_bridge is not installed")
def test_the_pendulum_runs_through_ros_gz_bridge(ros):
    result = safempc("up", "pendulum", "--sim", "ros-gz", "--episodes", 1)
    assert (result.status, result.episodes[0]["violations"]) == (0, 0)
