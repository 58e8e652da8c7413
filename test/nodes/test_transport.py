"""A killed process must not be able to block others through Fast DDS's shared memory."""

import re
import subprocess
import sys

import psutil
import pytest
from helpers import ROOT, wait_for

WARNING = "Fast DDS uses shared memory"


@pytest.fixture(autouse=True)
def fast_dds(ros):
    from rclpy.utilities import get_rmw_implementation_identifier

    if "fastrtps" not in get_rmw_implementation_identifier():
        pytest.skip("the middleware is not Fast DDS")


def shares_memory(child):
    return any("/dev/shm/fast" in each.path for each in psutil.Process(child.pid).memory_maps())


def test_the_nodes_use_only_loopback_sockets_and_no_shared_memory(graph):
    run = graph().start()
    run.status(mode="planned")
    for name, child in run.children.items():
        assert not shares_memory(child), name
        assert WARNING not in run.log(name)
        sockets = psutil.Process(child.pid).net_connections("inet")
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}, name


def test_shared_memory_that_cannot_be_avoided_is_warned_of(graph, monkeypatch):
    run = graph()
    monkeypatch.setenv("ROS_STATIC_PEERS", "127.0.0.1")
    run.start("guard")
    wait_for(lambda: WARNING in run.log("guard"))
    assert shares_memory(run.children["guard"])


def test_the_advice_keeps_a_driver_on_loopback_and_off_shared_memory(graph):
    run = graph()
    run.listen("joint_states")
    page = (ROOT / "docs/safety.md").read_text().split("## DDS")[1]
    advice = re.search("```sh\n(.*?)```", page, re.DOTALL)[1].replace("python3", sys.executable)
    driver = f"""
import rclpy, sensor_msgs.msg as messages
rclpy.init()
node = rclpy.create_node("driver", namespace="{run.namespace}")
states = node.create_publisher(messages.JointState, "joint_states", 1)
node.create_timer(0.05, lambda: states.publish(messages.JointState()))
rclpy.spin(node)
"""
    with subprocess.Popen(
        ["sh", "-ec", advice + 'exec "$@"', "sh", sys.executable, "-c", driver]
    ) as child:
        try:
            run.next("joint_states")
            assert not shares_memory(child)
            sockets = psutil.Process(child.pid).net_connections("inet")
            assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        finally:
            child.kill()
