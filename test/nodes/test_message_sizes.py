"""No message makes work for the process that ticks, and one past its stated size is refused."""

import mmap
import os
import re
import signal
import socket
import struct
import tracemalloc

import numpy as np
import psutil
import pytest
from helpers import ROOT, wait_for

from safempc_ros import InputError
from safempc_ros.bringup.interfaces import LARGEST, MOST_POINTS
from safempc_ros.core.planning.planner import Controller
from safempc_ros.loop.trajectory import Course, Following, Trajectory

pytestmark = pytest.mark.usefixtures("ros")
JOINTS = ["slider", "hinge"]


def sway(count, seconds=3.0):
    """The times and the positions of a cart that goes out and back."""
    times = np.linspace(0, seconds, count + 1)[1:]
    return times, np.outer(0.05 * (1 - np.cos(2 * np.pi * times / seconds)), [1.0, 0.0])


def points(times, positions):
    from builtin_interfaces.msg import Duration
    from trajectory_msgs.msg import JointTrajectoryPoint

    stamps = (divmod(round(time * 1e9), 10**9) for time in times)
    return [
        JointTrajectoryPoint(positions=row, time_from_start=Duration(sec=whole, nanosec=rest))
        for (whole, rest), row in zip(stamps, positions.tolist(), strict=True)
    ]


def serialised(topic, **fields):
    from rclpy.serialization import serialize_message

    from safempc_ros.nodes.common.endpoints import message

    return serialize_message(message(topic, **fields))


@pytest.mark.parametrize("topic", LARGEST)
def test_a_message_past_its_stated_size_is_refused_unread(topic):
    from safempc_ros.nodes.common.sizes import decoded

    empty = serialised(topic)
    assert decoded(topic, empty.ljust(LARGEST[topic], b"\0")) == decoded(topic, empty)
    with pytest.raises(InputError, match=f"more than the limit of {LARGEST[topic]:,}"):
        decoded(topic, empty.ljust(LARGEST[topic] + 1, b"\0"))
    with pytest.raises(InputError, match="not a valid"):
        decoded(topic, empty[:6])
    rows = (ROOT / "docs/nodes.md").read_text().splitlines()
    assert any(f"`{topic}`" in row and f"{LARGEST[topic]:,}" in row for row in rows)


@pytest.mark.parametrize("names", [[], ["a"], ["ab", "abc", "abcd", "é"]])
def test_a_trajectorys_points_are_counted_before_any_is_decoded(names):
    from std_msgs.msg import Header

    from safempc_ros.nodes.common.sizes import decoded

    fields = {"header": Header(frame_id="".join(names)), "joint_names": names}
    some = serialised("joint_trajectory", **fields, points=points(*sway(77)))
    assert len(decoded("joint_trajectory", some).points) == 77
    # By whole words, since the padding after a name may hold any bytes.
    at = next(k for k in range(0, len(some), 4) if some[k : k + 4] == struct.pack("<I", 77))
    claimed = some[:at] + struct.pack("<I", MOST_POINTS + 1) + some[at + 4 :]
    with pytest.raises(InputError, match=f"{MOST_POINTS + 1:,} points, more than the limit"):
        decoded("joint_trajectory", claimed)


def test_the_controller_starts_the_longest_trajectory_without_copying_any_of_it(cartpole):
    from safempc_ros.nodes.controller.inbox.channel import Channel, mapped_spline, spline_file

    system, state = cartpole.system, np.zeros(4)
    wanted = Trajectory(*sway(MOST_POINTS))
    course = Course.of(system, cartpole.settings.joints, wanted, state)
    controller = Controller(system, None)
    # What a plant caches at its first trajectory must not count, whichever test ran before.
    short = Course.of(system, cartpole.settings.joints, Trajectory(*sway(100)), state)
    Following(controller, short, state).states(wanted.times[::5000])
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with near, far, spline_file(course.spline) as file:
        Channel(far).send({"shape": course.spline.c.shape}, file)
        tracemalloc.start()
        try:
            note = Channel(near).receive()
            received = course._replace(spline=mapped_spline(note["data"], note["shape"]))
            states = Following(controller, received, state).states(wanted.times[::5000])
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert states[:, ::2] == pytest.approx(wanted.positions[::5000], abs=1e-12)
    assert peak < wanted.times.nbytes / 10


def test_numbers_that_are_half_written_are_not_read():
    from safempc_ros.nodes.controller.inbox.channel import Latest

    writer = Latest(3)
    reader = Latest(3, os.dup(writer.descriptor))
    assert np.isnan(reader.read()).all()
    writer.write(np.array([1.0, 2.0, 3.0]))
    assert reader.read().tolist() == [1, 2, 3]
    with mmap.mmap(writer.descriptor, 0) as memory:
        memory[-8:] = struct.pack("d", 6.0)
    assert reader.read().tolist() == [1, 2, 3]
    writer.write(np.array([4.0, 5.0, 6.0]))
    assert reader.read().tolist() == [4, 5, 6]
    writer.close()
    reader.close()


def inbox_of(run):
    children = psutil.Process(run.children["controller"].pid).children()
    living = [each for each in children if each.status() != psutil.STATUS_ZOMBIE]
    return next((each for each in living if "inbox" in " ".join(each.cmdline())), None)


@pytest.fixture
def run(graph):
    run = graph(lockstep=True, overrides="task.episodes=1;task.steps=80;task.goal=[0,0,0,0]")
    run.listen("trajectory_result")
    run.remap("controller", goal="wish")
    run.publisher("goal", "wish")
    run.start("plant", "controller").status(seconds=120, phase="holding")
    return run


@pytest.mark.thorough
def test_ticks_go_on_while_another_process_reads_the_topics(run):
    results, inbox = run.heard["trajectory_result"], inbox_of(run)
    own = run.node.get_subscriber_names_and_types_by_node("controller", run.namespace)
    assert {name.rpartition("/")[2] for name, _ in own} - {"clock"} == {
        "joint_states",
        "emergency_stop",
    }

    wait_for(run.publisher("joint_trajectory").get_subscription_count)
    inbox.send_signal(signal.SIGSTOP)
    try:
        run.publish("joint_trajectory", joint_names=JOINTS, points=points(*sway(30_000)))
        run.run_for(1.0)
        assert not results
    finally:
        inbox.send_signal(signal.SIGCONT)
    assert wait_for(lambda: results, 120)[0].data.startswith("complete")

    inbox.kill()
    run.run_for(1.0)
    wait_for(lambda: "the inbox died, and is restarted" in run.log("controller"))
    wait_for(lambda: run.publisher("goal").get_subscription_count() > 1)  # DDS keeps the dead one.
    run.next("status", lambda status: run.publish("goal", data=[0.5, 0.0]) or status.goal[0] == 0.5)
    assert not run.violations()


def assert_refused(run, node, topic, **fields):
    """It is streamed, since the topic may be best-effort or have newer messages."""
    name = topic.replace("_", " ").replace("states", "state")
    line = re.compile(f"{name} refused: it has .* bytes, more than the limit of {LARGEST[topic]:,}")
    wait_for(lambda: line.search(run.log(node)) or run.publish(topic, **fields), what=topic)


@pytest.mark.thorough
def test_the_guard_says_why_it_refuses_a_large_message(graph):
    run = graph().start("plant", "guard")
    assert_refused(run, "guard", "status", warm=np.zeros(125_001))
    assert_refused(run, "guard", "plan", shapes=np.zeros(500_001))


@pytest.mark.thorough
def test_the_controller_says_why_it_refuses_a_large_message(run):
    assert_refused(run, "controller", "goal", data=np.zeros(8001))
    assert_refused(run, "controller", "desired_command", data=np.zeros(8002))
    assert_refused(run, "controller", "learner_status", reason="x" * 65_000)
    assert_refused(run, "controller", "joint_states", name=JOINTS, position=np.zeros(8003))

    results, many = run.heard["trajectory_result"], points(*sway(1)) * (MOST_POINTS + 1)
    run.publish("joint_trajectory", joint_names=JOINTS, points=many)
    assert "100,001 points, more than the limit" in wait_for(lambda: results)[0].data
    run.publish("joint_trajectory", joint_names=["é" * 100_000], points=points(*sway(1)))
    assert wait_for(lambda: results[1:])[0].data.startswith("refused: trajectory: unknown joint")
    run.status(mode="planned")
    assert not run.violations()
