"""What real drivers do to the state and command topics, over real DDS."""

import copy
import itertools
import re
import signal

import numpy as np
import pytest
from helpers import wait_for

LONG = "task.steps=900"


def another_publisher(run):
    return run.node.create_publisher(run.publisher("joint_states").msg_type, "joint_states", 100)


def refusal(run, text):
    entry, _ = run.diagnostics(saying=text)
    assert run.heard["status"] == []
    return entry.message


@pytest.mark.thorough
def test_joints_may_be_split_over_messages_and_publishers_among_other_joints(graph):
    run = graph(overrides=LONG)
    second = another_publisher(run)

    def split(state):
        def part(k, name):
            fields = {"position": [state.position[k]], "velocity": [state.velocity[k]]}
            return type(state)(header=state.header, name=[name], **fields)

        second.publish(part(1, "hinge"))
        run.publisher("joint_states").publish(part(0, "slider"))
        for k in range(7):
            second.publish(part(0, f"slider{k}"))

    run.relay("joint_states", split).start("plant", "controller").status(phase="episode", step=15)
    run.next("status", lambda status: status.mode and status.estimate[0] > -1.8)
    steps = [status for status in run.heard["status"] if status.mode]
    assert np.mean([len(status.measured) > 0 for status in steps]) > 0.9
    assert "refused" not in run.log("controller")
    assert run.violations() == 0


@pytest.mark.thorough
def test_a_second_publisher_of_zeros_is_named_everywhere_and_the_guard_keeps_the_stop(graph):
    run = graph(overrides="stop_command=[0.125];task.steps=900")
    rival, lying = another_publisher(run), []

    def lie(state):
        if lying:
            lying.append(run.heard["status"][-1].tick)
            zeros = copy.deepcopy(state)
            zeros.position = zeros.velocity = [0.0, 0.0]
            zeros.header.stamp.sec = zeros.header.stamp.nanosec = 0
            rival.publish(zeros)

    run.listen("true_states", lie)
    run.start("plant", "guard", "controller").status(phase="episode", step=3)
    wait_for(lambda: rival.get_subscription_count() == 2)
    lying.append(None)
    stop = run.status(mode="stop", since=0)
    assert stop.tick - lying[1] <= 5
    assert "a second publisher reports joint 'slider'" in stop.reason
    assert f"{run.namespace}/plant, {run.namespace}/test" in stop.reason
    assert not any(list(status.measured) == [0] * 4 for status in run.heard["status"])
    entry, _ = run.diagnostics(saying=stop.reason)
    assert entry.level == entry.ERROR
    assert f"next activation: {stop.reason}" in run.log("controller")
    lying.clear()
    first, learned = len(run.heard["commands"]), len(run.heard["transitions"])
    run.signal("controller")
    entry, values = run.diagnostics("guard", saying="a second publisher")
    assert (entry.level, values["takeovers"]) == (entry.ERROR, "1")
    assert {command.data[0] for command in run.heard["commands"][first:]} == {0.125}
    assert len(run.heard["transitions"]) == learned


@pytest.mark.alone
@pytest.mark.thorough
def test_a_clock_that_is_ahead_is_named_and_allowed_for(graph):
    def ahead(state):
        stamp = state.header.stamp
        stamp.sec, stamp.nanosec = divmod(stamp.sec * 10**9 + stamp.nanosec + 40 * 10**6, 10**9)
        return state

    run = graph().relay("joint_states", ahead).start("plant", "controller")
    run.status(phase="episode", step=15)
    assert 30 <= int(re.search(r"clock is (\d+) ms ahead", run.log("controller"))[1]) <= 40
    stamps = [each.header.stamp for each in run.heard["true_states"][:]]
    seconds, truth = [each.sec + each.nanosec / 1e9 for each in stamps], run.truth()[: len(stamps)]
    lags = [
        (np.interp(at.sec + at.nanosec / 1e9, seconds, truth[:, 0]) - status.estimate[0])
        / status.estimate[1]
        for status in run.heard["status"][:-2]
        if status.mode and status.estimate[1] > 0.3 and (at := status.header.stamp)
    ]
    assert abs(np.median(lags)) < 0.01


@pytest.mark.slow
def test_states_at_30_hz_are_refused_with_a_setting_that_works(graph):
    def every_seventh(overrides):
        run, count = graph(overrides=f"period=0.05;{overrides}"), itertools.count()
        run.relay("joint_states", lambda state: state if next(count) % 7 == 0 else None)
        return run.start("plant", "controller")

    slow = every_seventh("task.steps=900")
    age = re.search(r"set timing.max_age to ([\d.]+)", refusal(slow, "come every 35 ms"))[1]
    slow.signal("plant")
    run = every_seventh(f"timing.max_age={age}")
    run.status(phase="episode", step=30)
    assert np.mean([len(each.measured) > 0 for each in run.heard["status"] if each.mode]) > 0.85


def test_a_joint_that_moves_without_a_velocity_is_named_before_activation(graph):
    run, count = graph(autostart=False, overrides=LONG), itertools.count()

    def pushed_by_hand(state):
        state.position[0] += 0.1 * np.sin(next(count) / 20)
        state.velocity = [0.0, 0.0]
        return state

    run.relay("joint_states", pushed_by_hand).start("plant", "controller")
    assert run.transition("configure")
    assert "joint 'slider' moves" in refusal(run, "joints[0].reports_velocity: false")
    assert not run.transition("activate")


@pytest.mark.slow
def test_the_recorder_does_not_count_as_a_drive(graph, tmp_path):
    run = graph(commands="effort", record=str(tmp_path / "bag"))
    run.remap("plant", commands="unused")
    run.start("plant", "recorder", "controller")
    refusal(run, f"nothing listens to {run.namespace}/effort but {run.namespace}/recorder")
    run.listen("commands", name="effort")
    run.status(phase="episode")


@pytest.mark.slow
def test_late_commands_are_counted_on_the_console(graph):
    run = graph(overrides="timing.jitter=1e-5;timing.lead=0").start("plant", "controller")
    run.status(phase="episode", step=5)
    run.signal("controller", signal.SIGINT)
    run.children["controller"].wait(20)
    late, sent = re.findall(r"(\d+) of (\d+) commands left later than", run.log("controller"))[-1]
    assert int(late) == int(sent) > 5
    assert "an assumption of the guarantee is broken" in run.log("controller")


@pytest.mark.thorough
def test_shadow_mode_says_what_it_would_send(graph):
    run = graph(shadow=True).start()
    wait_for(lambda: "it would send [" in run.log("controller"))
    assert "in shadow mode" in run.log("controller")
    assert run.heard["commands"] == []


def test_an_inactive_ros2_control_controller_is_named_and_waited_for(graph):
    reason = "ros2_control's messages are not installed"
    kind = pytest.importorskip("controller_manager_msgs.srv", reason=reason).ListControllers
    from controller_manager_msgs.msg import ControllerState

    # This process listens to the commands, so it stands for the effort controller.
    run, own = graph(), ControllerState(name="test", state="inactive")
    run.node.create_service(
        kind, "controller_manager/list_controllers", lambda *_: kind.Response(controller=[own])
    )
    run.start("plant", "controller")
    refusal(run, f"{run.namespace}/test is inactive")
    own.state = "active"
    run.status(phase="episode")
