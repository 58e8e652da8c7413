"""However the nodes are ended, the stop command is the last that the drive gets."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import psutil
import pytest
from helpers import slow, survivors, thorough, wait_for

from safempc_ros.bringup.graph import Process
from safempc_ros.bringup.interfaces import LAUNCHER
from safempc_ros.bringup.supervisor import command_line

STOP = 0.125
AT_REST = f"stop_command=[{STOP}];task.start.x=0;task.backup_steps=9999"
SPIN = "import time\nend = time.time() + 20\nwhile time.time() < end: pass"


def best_effort_drive(run):
    """Subscribes as ros2_control's forward controller does, and returns the efforts that it got."""
    from rclpy.qos import QoSProfile, ReliabilityPolicy
    from std_msgs.msg import Float64MultiArray

    efforts, profile = [], QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
    run.node.create_subscription(
        Float64MultiArray, "effort", lambda each: efforts.extend(each.data), profile
    )
    return efforts


@pytest.mark.alone
@pytest.mark.parametrize("shutdowns", [thorough(2), slow(100)])
def test_the_stop_command_reaches_a_best_effort_drive_under_load(graph, shutdowns):
    run = graph(overrides=AT_REST, commands="effort", drive_back=True, priority=40)
    run.remap("plant", commands="unused")  # It stays held, so that each round can start.
    efforts, copies = best_effort_drive(run), []
    run.start("plant")
    for number in range(shutdowns):
        # Every other time there is a guard, which is told to end at the same moment or first.
        names = ("controller", "guard")[: 1 + number % 2]
        run.children.pop("guard", None)
        run.start(*names).status(phase="samples", step=2)
        wait_for(lambda: efforts and efforts[-1] != STOP)
        first = len(efforts)
        hogs = [subprocess.Popen([sys.executable, "-Sc", SPIN]) for _ in os.sched_getaffinity(0)]
        try:
            for name in names[:: 1 if number % 4 == 1 else -1]:
                run.signal(name, signal.SIGINT)
            assert [run.children[name].wait(20) for name in names] == [0] * len(names)
        finally:
            for hog in hogs:
                hog.kill()
                hog.wait()
        copies.append(efforts[first:].count(STOP))
        assert efforts[-1] == STOP, number
    print(f"{shutdowns} shutdowns, at least {min(copies)} copies of the stop command each")
    assert min(copies) > 1


@pytest.mark.thorough
def test_ctrl_c_again_and_again_is_a_clean_end(graph):
    run, names = graph(lockstep=True, overrides="task.steps=900"), ("controller", "plant")
    run.set("controller", learner_timeout=0.0)
    for name in names:
        run.prefix(name)  # The interpreter's own exit is part of it.
    run.start(*names).status(phase="episode")
    for child in map(run.children.get, names):
        while child.poll() is None:
            child.send_signal(signal.SIGINT)
            time.sleep(0.005)
        assert child.returncode == 0


@pytest.mark.thorough
def test_a_node_ends_with_the_stop_command_when_only_its_launch_is_killed(graph):
    run = graph(overrides=AT_REST).start("plant")
    run.set("controller", learner_timeout=0.0)
    launch = f'{LAUNCHER}=$$ "$@" & wait'
    with subprocess.Popen(
        ["sh", "-c", launch, "sh", *command_line(run.processes["controller"])]
    ) as parent:
        family = []
        try:
            run.next("status", lambda each: each.mode)
            family = psutil.Process(parent.pid).children(recursive=True)
            parent.kill()
            assert survivors(family) == []
        finally:
            if parent.poll() is None:
                family += psutil.Process(parent.pid).children(recursive=True)
                parent.kill()
            for each in survivors(family, 0):
                each.kill()
    assert (len(family), run.heard["commands"][-1].data[0]) == (3, STOP)


@pytest.mark.thorough
def test_the_observer_logs_each_episode_and_the_end(graph):
    run = graph(lockstep=True, overrides="task.steps=5;task.episodes=2")
    parameters = {"plant": "cartpole"}
    run.processes["observer"] = Process("observer", run.namespace, parameters)
    run.set("controller", listeners=2)
    run.start()
    wait_for(lambda: "done: 2 episodes, 0 violations" in run.log("observer"))
    assert "episode 2: cost" in run.log("observer")
    assert "active with model 0" in run.log("controller")


@pytest.mark.thorough
def test_the_controller_leaves_no_dds_thread_running_while_its_process_exits(graph):
    """Under load, such a thread can corrupt the heap."""
    run = graph()
    script = """
import pathlib, time
from safempc_ros.nodes.controller.node import main
main()
time.sleep(0.5)
print("threads:", *(each.read_text() for each in pathlib.Path("/proc/self/task").glob("*/comm")))
"""
    controller = run.processes["controller"]
    command = (sys.executable, "-c", script, *command_line(controller)[3:])
    run.processes["controller"] = replace(controller, command=command)
    run.start("controller").diagnostics()
    run.signal("controller", signal.SIGINT)
    assert run.children["controller"].wait(20) == 0
    assert "dds." not in run.log("controller").split("threads:")[1]
