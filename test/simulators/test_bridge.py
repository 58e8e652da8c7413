import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from helpers import slow, survivors, wait_for

WORLD_CONTROL = (
    *("gz", "service", "-s", "/world/safempc/control", "--timeout", "20000"),
    *("--reqtype", "gz.msgs.WorldControl", "--reptype", "gz.msgs.Boolean", "--req"),
)


def server_of(process):
    def is_server(each):
        return each.name() == "gzserver" or (each.name() != "sh" and "ruby" in each.exe())

    return next(filter(is_server, psutil.Process(process.pid).children(recursive=True)))


def control(server, classic, harmonic):
    """Give a world command as a user would, from inside Gazebo's namespaces."""
    command = [*WORLD_CONTROL, harmonic]
    if server.name() == "gzserver":
        command = ["--mount", "--root", "--wd", "gz", "world", *classic.split()]
    if os.readlink(f"/proc/{server.pid}/ns/net") != os.readlink("/proc/self/ns/net"):
        user = ["--user"] if os.getuid() else []
        enter = "nsenter", "--target", str(server.pid), "--net", "--preserve-credentials"
        command = [*enter, *user, *command]
    # Ruby writes its title over the server's own variables.
    subprocess.run(command, env=server.parent().environ(), check=True, timeout=60)


@pytest.mark.thorough
@pytest.mark.alone
def test_the_nodes_cope_with_slow_motion_pause_and_a_world_reset(graph, sim, model_file):
    run = graph(
        sim=sim, lockstep=False, speed=0.5, model=str(model_file), overrides="task.steps=500"
    )
    run.listen("/clock", name="clock")
    run.start().at_full_speed()
    server = server_of(run.children["gazebo_bridge"])
    assert np.median(np.diff(run.sent_at)) == pytest.approx(0.2, rel=0.1)
    ticks = [each.clock.sec + each.clock.nanosec / 1e9 for each in run.heard["/clock"][:]]
    assert np.median(np.diff(ticks)) == pytest.approx(0.01)

    control(server, "--pause 1", "pause: true")
    run.diagnostics(saying="no tick in the last second")
    control(server, "--pause 0", "pause: false")
    run.status(mode="planned")
    control(server, "--reset-all", "reset: {all: true}")
    wait_for(lambda: "the clock went back" in run.log("controller"))
    run.next("status", lambda status: status.mode == "planned" and status.estimate[0] > 0)
    assert run.violations() == 0


@pytest.mark.slow
def test_states_have_the_plant_files_noise_and_delay_and_the_acting_effort(graph, harmonic):
    run = graph(sim="gz-sim", overrides="timing.delay=0.025")
    run.listen("joint_states")
    run.start("gazebo_bridge").next("joint_states")
    run.publish("commands", data=[2.0])
    wait_for(lambda: run.heard["joint_states"][-1].header.stamp.nanosec == 2 * 10**8)
    wait_for(lambda: run.heard["true_states"][-1].header.stamp.nanosec == 2 * 10**8)
    true = run.heard["true_states"][-10:]
    measured = {each.header.stamp.nanosec: each for each in run.heard["joint_states"]}
    assert [each.effort[0] for each in true] == [0.0] * 2 + [2.0] * 8
    errors = [measured[each.header.stamp.nanosec].position[0] - each.position[0] for each in true]
    assert 0.0003 < np.std(errors) < 0.003


@pytest.mark.slow
def test_a_viewer_that_cannot_open_says_why(graph, harmonic, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    run = graph(sim="gz-sim", gui=True, lockstep=False).start("gazebo_bridge")
    wait_for(lambda: "could not connect to display" in run.log("gazebo_bridge"))
    run.run_for(0.1)


@pytest.mark.parametrize(
    ("number", "cause"),
    [
        (signal.SIGKILL, "Gazebo died (signal 9)"),
        slow(signal.SIGSTOP, "Gazebo hangs"),
    ],
    ids=["dies", "hangs"],
)
@pytest.mark.thorough
def test_if_gazebo_fails_the_run_ends_with_the_cause_and_no_process(ros, sim, number, cause):
    command = [sys.executable, "-m", "safempc_ros", "up", "cartpole", "--sim", sim]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--episodes", "1000", "--set", "task.steps=5"], **pipes) as up:
        try:
            next(line for line in up.stdout if line.startswith("episode 1"))
            family = psutil.Process(up.pid).children(recursive=True)
            server_of(up).send_signal(number)
            errors = up.communicate(timeout=60)[1]
        finally:
            up.terminate()
    assert up.returncode == 1
    assert cause in errors
    assert "Traceback" not in errors
    assert survivors(family) == []
