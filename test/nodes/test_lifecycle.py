import os
import signal

import numpy as np
import pytest
from helpers import wait_for

from safempc_ros import load_model
from safempc_ros.core.safety.certified import certificates_of
from safempc_ros.nodes.common.endpoints import nanoseconds

UNSAFE = (
    "safe_set={given: true, bounds: {x: [-2, 2], v: [-3, 3], theta: [-0.5, 0.5], omega: [-3, 3]}}"
)


def test_every_transition_works_and_invalid_ones_are_refused(graph):
    run = graph(autostart=False).start("plant", "controller")
    for label, accepted, state in [
        ("activate", False, "unconfigured"),
        ("configure", True, "inactive"),
        ("configure", False, "inactive"),
        ("cleanup", True, "unconfigured"),
        ("configure", True, "inactive"),
        ("deactivate", False, "inactive"),
    ]:
        assert (run.transition(label), run.state()) == (accepted, state)
    assert not run.transition(number=1)
    assert not run.transition(number=250)
    assert run.heard["commands"] == []
    run.activate()
    run.status(mode="planned")
    assert not run.transition("cleanup")
    assert run.transition("shutdown")
    assert run.state() == "finalized"
    wait_for(lambda: list(run.heard["commands"][-1].data) == [0.0])
    run.signal("controller", signal.SIGINT)
    assert run.children["controller"].wait(20) == 0


def test_an_unsafe_set_is_refused_at_configure(graph):
    run = graph(autostart=False)
    run.set("controller", overrides=UNSAFE)
    run.start("controller")
    assert not run.transition("configure")
    assert run.state() == "unconfigured"
    wait_for(lambda: "safe_set: not safe" in run.log("controller"))


def test_activation_outside_the_safe_set_is_refused_with_the_distance(graph):
    run = graph(autostart=False, overrides="task.start={theta: 0.5}").start("plant", "controller")
    assert run.transition("configure")
    run.diagnostics(saying="outside the safe set")
    assert not run.transition("activate")
    wait_for(lambda: "by a distance of 0.2" in run.log("controller"))
    assert run.heard["commands"] == []


def test_deactivation_at_full_speed_hands_a_safe_plant_to_the_guard(graph, model_file):
    run = graph(model=str(model_file)).start("plant", "guard", "controller")
    run.at_full_speed()
    assert run.transition("deactivate")
    last = run.heard["status"][-1]
    assert (last.phase, last.mode) == ("stopping", "backup")
    system = run.plant.system
    certificates = certificates_of(system, load_model(system, model_file))
    (safe_set,) = (each.safe_set for each in certificates if each.number == last.certificate)
    assert safe_set.contains(np.array(last.estimate), np.array(last.rest))
    entry, _ = run.diagnostics("guard", saying="in control")
    assert entry.message == "in control: the controller handed over"
    run.run_for(4)
    assert run.violations() == 0
    run.activate()
    run.status(mode="planned")
    assert run.violations() == 0


@pytest.mark.thorough
def test_ctrl_c_at_full_speed_returns_to_the_safe_set_before_the_stop_command(graph, model_file):
    run = graph(model=str(model_file)).start("plant", "controller")
    run.at_full_speed()
    before = len(run.heard["commands"])
    run.signal("controller", signal.SIGINT)
    run.next("commands", lambda command: list(command.data) == [0.0], since=before)
    assert run.children["controller"].wait(20) == 0
    # The pole falls under the stop command, so only the time up to the last tick is judged.
    last, system = run.heard["status"][-1], run.plant.system
    stamps = np.array([nanoseconds(each.header.stamp) for each in run.heard["true_states"][:]])
    before = run.truth()[: np.searchsorted(stamps, nanoseconds(last.header.stamp))]
    assert (system.state_constraints.excess(before) <= 0).all()
    assert system.terminal.contains(before[-1], np.array(last.rest))


def test_the_emergency_stop_acts_at_once_and_latches(graph):
    run = graph(overrides="stop_command=[0.125]").start("plant", "guard", "controller")
    run.publisher("emergency_stop")
    run.status(phase="episode", step=5)
    run.publish("emergency_stop", data=True)
    run.next("commands", lambda command: command.data[0] == 0.125)
    first = len(run.heard["commands"])
    run.publish("emergency_stop", data=False)
    run.run_for(0.5)
    assert run.status().reason == "emergency stop"
    run.signal("controller")
    wait_for(lambda: "taking over" in run.log("guard"))
    run.run_for(0.5)
    assert {command.data[0] for command in run.heard["commands"][first:]} == {0.125}


@pytest.mark.thorough
def test_goal_push_and_diagnostics(graph, model_file):
    # In lockstep, since a step whose command was late is not held against the tube.
    run = graph(model=str(model_file), overrides="task.steps=1000000", lockstep=True)
    run.set("controller", cpus=str(min(os.sched_getaffinity(0))))
    run.start("plant", "controller").status(phase="episode")
    assert len(os.sched_getaffinity(run.children["controller"].pid)) == 1
    run.publish("goal", data=[float("nan"), 0.0])
    wait_for(lambda: "goal refused" in run.log("controller"))
    run.publish("goal", data=[-3.0, 0.0])
    run.next(
        "status", lambda status: abs(status.estimate[0] + 3) < 0.1 and abs(status.estimate[1]) < 0.1
    )
    before = len(run.heard["status"])
    run.publish("push", data=[0.0, 0.1, 0.0, 0.3])
    run.next("status", lambda status: status.tube_norm > 1, since=before)
    _, values = run.diagnostics(saying="left the certified tube")
    assert run.status().caution > 1
    assert {
        "mode",
        "state age (ms)",
        "solve time (ms)",
        "missed deadlines",
        "model version",
        "calibration",
    } <= set(values)
    assert run.violations() == 0


@pytest.mark.slow
def test_the_limit_in_the_way_of_a_goal_is_named_once(graph, model_file):
    run = graph(model=str(model_file), overrides="task.steps=1000").start("plant", "controller")
    assert run.status(phase="episode").obstacle == ""
    run.publish("goal", data=[4.0, 0.0])
    near = run.next("status", lambda status: status.estimate[0] > 2.7)
    assert "'x <= 3' stands in the way" in near.obstacle
    assert 2 < near.rest[0] < 3
    entry, _ = run.diagnostics(saying=near.obstacle)
    assert entry.level == entry.WARN
    assert run.log("controller").count("stands in the way") == 1
    assert run.violations() == 0


@pytest.mark.thorough
def test_filter_mode_takes_commands_from_a_topic(graph, model_file):
    changes = "task.objective=filter;task.steps=40;safe_set.follows_model=false"
    run = graph(model=str(model_file), overrides=changes, drive_back=True).start()
    assert run.status(phase="episode").reason == "no desired command"
    wish = [0.0625]
    run.listen("status", lambda _: run.publish("desired_command", data=wish))
    run.next("commands", lambda command: command.data[0] == 0.0625)
    wish[0] = 5.0
    run.next("learner_status", lambda status: status.id > 0)
    run.run_for(2)
    assert run.violations() == 0
    assert run.truth()[:, 0].min() < -3 or run.truth()[:, 0].max() > -1


@pytest.mark.slow
def test_two_controllers_in_two_namespaces_do_not_disturb_each_other(graph):
    runs = [
        graph(plant=name, lockstep=True, overrides="task.episodes=1").start()
        for name in ("cartpole", "pendulum")
    ]
    for run, size in zip(runs, (4, 2), strict=True):
        run.status(phase="holding")
        assert {len(status.estimate) for status in run.heard["status"] if status.mode} == {size}
        assert run.violations() == 0


@pytest.mark.thorough
def test_a_second_controller_on_the_same_topic_is_refused(graph):
    run = graph().start("plant", "controller")
    run.status(phase="episode")
    run.processes["first"], run.children["first"] = (
        run.processes["controller"],
        run.children["controller"],
    )
    assert run.start("controller").children["controller"].wait(60) == 1
    assert "another controller" in run.log("controller")
    run.children["first"].kill()
    (run.folder / "first.log").touch()


@pytest.mark.parametrize(
    ("value", "expected"),
    [("1e-3", None), (3, None), ("soon", "expected a number"), (-1, "0 to 600")],
)
def test_parameters_are_coerced_or_refused_by_name(graph, value, expected):
    run = graph(autostart=False)
    run.set("controller", stop_timeout=value)
    run.start("controller")
    if expected is None:
        assert run.state() == "unconfigured"
    else:
        assert run.children["controller"].wait(60) == 2
        assert "stop_timeout" in run.log("controller")
        assert expected in run.log("controller")
