"""Each fault over real DDS. The plant's true state is the judge."""

import os
import random
import signal
import subprocess
import sys
import time

import cables
import numpy as np
import pytest
from helpers import slow, thorough, wait_for

from safempc_ros import save_model
from safempc_ros.learning.storage.model_format import encode_model
from safempc_ros.learning.storage.store import Store
from safempc_ros.nodes.common.endpoints import nanoseconds


def require(*command):
    if subprocess.run(["env", *command], capture_output=True, timeout=30).returncode:
        pytest.skip(f"`{' '.join(command)}` is not allowed here")


@pytest.mark.slow
@pytest.mark.alone
def test_a_learner_killed_in_mid_fit_loses_no_transition(graph):
    run = graph(overrides="task.steps=60", drive_back=True)
    run.listen("learn_request", lambda _: (time.sleep(0.03), run.signal("learner")))
    run.start().children["learner"].wait(60)
    run.run_for(1)
    assert [status.id for status in run.heard["learner_status"]] == [0]
    run.start("learner").next("status", lambda status: status.model_version > 0)
    sent = {(each.run, each.sequence) for each in run.heard["transitions"][:]}
    wait_for(lambda: sent <= set(Store(run.folder / "store", run.plant.system).load()[0]))
    assert len(sent) > 30
    assert np.diff(run.sent_at).max() < 0.3
    assert run.violations() == 0


@pytest.mark.alone
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.thorough
def test_a_killed_or_stopped_solver_is_replaced(graph, model_file, number):
    run = graph(model=str(model_file), overrides="task.steps=500").start("plant", "controller")
    run.at_full_speed()
    solver = run.solver()
    solver.send_signal(number)
    run.status(mode="backup", solver_missed=True)
    run.status(mode="planned")
    assert run.solver().pid != solver.pid
    assert np.diff(run.sent_at).max() < 0.19
    assert run.violations() == 0


@pytest.mark.alone
@pytest.mark.parametrize("kills", [1, slow(20)])
def test_the_guard_takes_over_from_a_killed_controller(graph, model_file, kills):
    run, rng, speeds = graph(model=str(model_file)).start("plant", "guard"), random.Random(0), []
    for kill in range(1, kills + 1):
        run.start("controller").at_full_speed()
        time.sleep(rng.uniform(0, 1.2))
        run.signal("controller")
        speeds.append(run.truth()[-1, 1])
        wait_for(lambda kill=kill: run.log("guard").count("died: taking over") == kill)
        first = len(run.sent_at)
        run.run_for(2.5)
        assert np.median(np.diff(run.sent_at[first:])) == pytest.approx(0.1, abs=0.01)
    print(
        f"{kills} kills at {min(speeds):.1f} to {max(speeds):.1f} m/s, furthest "
        f"{run.truth()[:, 0].max():.2f} m"
    )
    assert "stop command" not in run.log("guard")
    assert run.violations() == 0


@pytest.mark.thorough
@pytest.mark.alone
def test_the_guard_takes_over_a_learned_gain_and_rest_point(graph, tmp_path):
    save_model(cables.learned_on("spring").controller.model, tmp_path / "model.npz")
    # In slow motion, since a guard that comes half a period late picks a rest point of its own.
    options = {"model": str(tmp_path / "model.npz"), "overrides": "task.steps=2000", "speed": 0.25}
    run = graph(plant=str(cables.PATH), **options)
    run.start("plant", "guard", "controller").status(phase="episode", step=60, mode="planned")
    run.signal("controller")
    wait_for(lambda: "died: taking over" in run.log("guard"))
    run.run_for(1)
    last = run.heard["status"][-1]
    assert last.certificate > 0
    assert not np.allclose(last.backup_gain, run.plant.system.backup.gain.ravel())
    assert run.truth()[-1, 0] == pytest.approx(last.rest[0], abs=0.05)
    assert run.violations() == 0


@pytest.mark.thorough
def test_a_frozen_controller_is_replaced_and_never_commands_again(graph):
    run = graph().start("plant", "guard", "controller")
    run.status(phase="episode", step=5)
    run.signal("controller", signal.SIGSTOP)
    wait_for(lambda: "is silent: taking over" in run.log("guard"))
    replaced = run.now()
    run.run_for(1)
    began, commands = run.now(), len(run.heard["commands"])
    run.signal("controller", signal.SIGCONT)
    wait_for(lambda: run.state() == "inactive")
    run.run_for(1)
    # It may still report the tick in which it was frozen.
    assert max(nanoseconds(status.header.stamp) for status in run.heard["status"]) < replaced
    assert len(run.heard["commands"]) - commands <= (run.now() - began) / 1e8 + 1.5
    assert run.violations() == 0


def spoiled(state, fault, history):
    history.append(state)
    if fault == "late":
        return history[-16]
    if fault == "repeated":
        history[-1] = history[-2]
    elif fault == "out of order":
        state.header.stamp.sec -= 1
    elif fault == "future":
        state.header.stamp.sec += 100
    elif fault == "nan":
        state.velocity[1] = float("nan")
    elif fault == "short":
        state.velocity = []
    elif fault == "missing joint":
        state.name = ["slider", "other"]
    elif fault == "reordered":
        state.name, state.position, state.velocity = (
            state.name[::-1],
            state.position[::-1],
            state.velocity[::-1],
        )
    elif fault == "zero stamp":
        state.header.stamp.sec = state.header.stamp.nanosec = 0
    return None if fault == "lost" else history[-1]


def test_bad_states_are_bridged_and_lost_ones_end_in_the_stop_command(graph, model_file):
    run = graph(model=str(model_file), overrides="task.steps=900")
    fault, history, left = [""], [], [0]

    def spoil(state):
        left[0] -= 1
        return spoiled(state, fault[0] * (left[0] >= 0), history)

    run.relay("joint_states", spoil).start("plant", "controller").at_full_speed()
    for name in (
        "lost",
        "late",
        "repeated",
        "out of order",
        "future",
        "nan",
        "short",
        "missing joint",
    ):
        before = len(run.heard["status"])
        fault[0], left[0] = name, 42  # 0.21 s of states: one or two ticks have none.
        blind = run.status(reason="no fresh state", since=before)
        assert blind.mode in ("fallback", "backup"), name
        run.run_for(0.5)
        assert len(run.status().measured) == 4, name
    left[0] = 10**6
    for fault[0] in ("reordered", "zero stamp"):
        run.run_for(0.6)
        assert run.status().estimate[0] == pytest.approx(run.truth()[-1, 0], abs=0.3)
    fresh = [len(status.measured) > 0 for status in run.heard["status"] if status.mode]
    assert len(run.heard["transitions"]) <= np.logical_and(fresh[1:], fresh[:-1]).sum() + 1
    assert run.violations() == 0
    fault[0] = "lost"
    assert run.status(mode="stop").reason == "states were lost"


@pytest.mark.parametrize("after_ms", [slow(10), slow(45), thorough(95)])
def test_the_clock_jumps(graph, after_ms):
    """So long after a tick. At 95 ms, the jump makes two ticks of two consecutive states."""
    run, shift = graph(overrides="task.steps=900"), {"now": 100, "wanted": 100}

    def jump_when_due(state):
        if shift["now"] != shift["wanted"]:
            since = nanoseconds(state.header.stamp) - nanoseconds(
                run.heard["status"][-1].header.stamp
            )
            if 0 <= since % 10**8 / 1e6 - after_ms < 5:
                shift["now"] = shift["wanted"]
        return state

    run.relay("joint_states", jump_when_due, lambda: shift["now"])
    run.start("plant", "guard", "controller").status(phase="episode", step=5)
    for shift["wanted"], said in ((50, "the clock went back"), (500, "ticks were skipped")):
        wait_for(lambda said=said: said in run.log("controller"))
        run.run_for(1)
        run.status(mode="planned")
    assert run.violations() == 0
    assert not any(status.tube_norm > 2 for status in run.heard["status"])


def test_a_bad_model_is_refused(graph, learned):
    run, good = (
        graph(overrides="task.steps=900").start("plant", "controller"),
        encode_model(learned.controller.model),
    )
    many = {key: np.repeat(good[key], 100) for key in ("points", "weights")}
    run.status(phase="episode")
    for change, expected in [
        ({"points": good["points"][:-1]}, "points has"),
        ({"weights": good["weights"] * np.nan}, "not finite"),
        (many, "more than the limit"),
        ({"plant": "0123456789abcdef"}, "another plant"),
    ]:
        run.publish("model", **good | change)
        wait_for(lambda expected=expected: expected in run.log("controller"))
        assert run.status().model_version == 0
    run.publish("model", **good)
    run.status(model_version=good["version"], mode="planned")
    assert run.violations() == 0


@pytest.mark.parametrize("options", ["size=4k", slow("ro")])
@pytest.mark.thorough
def test_control_goes_on_when_the_disk_is_full_or_read_only(graph, tmp_path, options):
    require("unshare", "--mount", "mount", "-t", "tmpfs", "none", "/mnt")
    disk = tmp_path / "disk"
    disk.mkdir()
    run = graph(overrides="task.steps=25;safe_set.follows_model=false", record=str(disk / "bag"))
    run.set("learner", store=str(disk / "store"))
    for name in ("learner", "recorder"):
        run.prefix(
            name,
            "unshare",
            "--mount",
            "sh",
            "-c",
            f'mount -t tmpfs -o {options} none {disk} && exec "$@"',
            "sh",
        )
    run.set("controller", listeners=2)
    run.start().status(episode=2, model_version=1)
    assert "cannot write" in run.log("learner")
    assert ("No space left" if options != "ro" else "Read-only") in run.log("recorder")
    assert run.violations() == 0


@pytest.mark.thorough
@pytest.mark.alone
@pytest.mark.parametrize("priority", [40, slow(0)])
def test_busy_processors_cause_no_violation(graph, model_file, priority):
    """Without priority nothing keeps commands on time, so there the plant waits for them."""
    if priority:
        require("chrt", "--fifo", str(priority), "true")
    run = graph(real_time=priority > 0, model=str(model_file), priority=priority).start()
    run.status(phase="episode")
    spin = [
        sys.executable,
        "-c",
        "import time\nend = time.time() + 60\nwhile time.time() < end: pass",
    ]
    hogs = [subprocess.Popen(spin) for _ in range(2 * len(os.sched_getaffinity(0)))]
    try:
        run.run_for(8)
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    assert run.violations() == 0
    assert run.truth()[:, 0].max() > -1


@pytest.mark.slow
def test_the_learner_on_another_host_survives_a_cut_link(request, monkeypatch):
    if not os.environ.get("SAFEMPC_TEST_NETWORK"):
        # The whole test runs again in a network namespace of its own.
        require(
            "unshare", "--net", "ip", "link", "add", "near", "type", "veth", "peer", "name", "far"
        )
        again = [
            "unshare",
            "--net",
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--slow",
            f"{__file__}::{request.node.name}",
        ]
        done = subprocess.run(
            again,
            env=os.environ | {"SAFEMPC_TEST_NETWORK": "1"},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert "1 passed" in done.stdout, done.stdout
        return

    def shell(script, *prefix):
        subprocess.run([*prefix, "sh", "-ec", script], check=True, timeout=30)

    host = subprocess.Popen(["unshare", "--net", "sleep", "280"])
    request.addfinalizer(host.kill)
    wait_for(lambda: os.readlink(f"/proc/{host.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
    enter = "nsenter", "--net", "--target", str(host.pid)
    address = "ip link set lo up; ip address add 192.0.2.{}/24 dev {name}; ip link set {name} up"
    shell(
        f"ip link add near type veth peer name far netns {host.pid};"
        + address.format(1, name="near")
    )
    shell(address.format(2, name="far"), *enter)
    make = request.getfixturevalue("graph")
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET")
    run = make(overrides="task.steps=25;task.episodes=99")
    run.set("controller", learner_timeout=3.0)
    run.prefix("learner", *enter)
    run.start().status(model_version=1)
    shell("ip link set far down", *enter)
    wait_for(lambda: "no answer from the learner" in run.log("controller"))
    version = run.status(phase="episode").model_version
    sent = {(each.run, each.sequence) for each in run.heard["transitions"][:]}
    shell("ip link set far up", *enter)
    run.next("status", lambda status: status.model_version > version, seconds=120)
    wait_for(lambda: sent <= set(Store(run.folder / "store", run.plant.system).load()[0]))
    assert run.violations() == 0
