import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import OPTIMUM, ROOT, breach_rate, safempc, survivors, total, wait_for

from safempc_ros import SafeMpcError, Simulator, load_plant
from safempc_ros.simulators import sandbox
from safempc_ros.simulators.classic import Server
from safempc_ros.simulators.models import find_model

CLASSIC = "--sim", "gazebo-classic"


@pytest.fixture(autouse=True)
def gazebo():
    try:
        sandbox.classic(set_up=False).plugin()
    except SafeMpcError as error:
        pytest.skip(f"{error}; `scripts/run up cartpole --sim gazebo` sets it up")


@pytest.mark.parametrize(
    ("name", "start", "effort"), [("cartpole", [0, 0.1], 1.0), ("pendulum", [0.2], 0.05)]
)
def test_open_loop_it_follows_the_equations_within_one_percent(name, start, effort):
    plant = load_plant(name)
    simulator, server = (
        Simulator(plant),
        Server(find_model(plant), plant.settings.joints.names, 10**7),
    )
    simulator.reset(np.column_stack([start, np.zeros(len(start))]).ravel())
    simulator.command(np.array([effort]))
    expected, found = [], []
    try:
        server.send("place", *start)
        server.send("run", 10**7)
        for word, stamp, numbers in server.replies():
            if word == "state" and stamp == 10**7:
                server.send("effort", stamp, *[effort, 0.0][: len(start)])
                server.send("run", 10**9)
            elif word == "state":
                simulator.run_until((stamp - 10**7) / 1e9)
                expected.append(simulator.state)
                found.append(np.reshape(numbers, (-1, 3))[:, :2].ravel())
                if len(found) == 100:
                    break
    finally:
        server.close()
    errors = np.abs(np.subtract(found, expected)).max(axis=0) / np.abs(expected).max(axis=0)
    print(name, errors)
    assert errors.max() < 0.01


def test_the_cartpole_learns_and_lockstep_repeats_exactly(ros):
    full = safempc("up", "cartpole", *CLASSIC).episodes
    short = safempc("up", "cartpole", *CLASSIC, "--episodes", 2, "--speed", 2).episodes
    print([round(each["cost"], 1) for each in full], total(full, "tube_breaches"))
    assert total(full, "violations") == 0
    assert breach_rate(full) <= 0.01
    assert full[7]["cost"] <= 1.3 * OPTIMUM
    assert short[1]["inputs"] == full[1]["inputs"]


def test_a_model_that_differs_from_the_plant_file_is_still_safe(ros, tmp_path):
    text = (ROOT / "gazebo/models/cartpole/model.sdf").read_text()
    for old, new in (
        ("0.5 0 0 0</pose>\n        <mass>0.5<", "0.5 0 0 0</pose><mass>0.525<"),
        ("<damping>0.1<", "<damping>0.2<"),
        ("<damping>0<", "<damping>0.002<"),
    ):
        assert text.count(old) == 1
        text = text.replace(old, new)
    (tmp_path / "changed.sdf").write_text(text)
    episodes = safempc("up", "cartpole", *CLASSIC, "--sdf", tmp_path / "changed.sdf").episodes
    print([round(each["cost"], 1) for each in episodes], total(episodes, "tube_breaches"))
    assert total(episodes, "violations") == 0
    assert episodes[7]["cost"] < 0.8 * episodes[0]["cost"]


def test_the_pendulum_explores_for_200_steps_and_does_not_fall(ros):
    result = safempc("up", "pendulum", *CLASSIC, "--episodes", 1, "--set", "task.steps=200")
    angles = np.abs(result.episodes[0]["states"])[:, 0]
    assert (result.status, len(angles)) == (0, 201)
    assert 0.1 < angles.max() < np.radians(30)


def server_of(process):
    return next(
        each
        for each in psutil.Process(process.pid).children(recursive=True)
        if each.name() == "gzserver"
    )


def test_the_nodes_cope_with_slow_motion_pause_and_a_world_reset(graph, model_file):
    run = graph(
        sim="gazebo-classic",
        lockstep=False,
        speed=0.5,
        model=str(model_file),
        overrides="task.steps=500",
    ).start()
    run.at_full_speed()
    server = server_of(run.children["gazebo_bridge"])
    assert np.median(np.diff(run.sent_at)) > 0.18

    def gz(*words):
        inside = [
            "nsenter",
            "--target",
            str(server.pid),
            "--mount",
            "--net",
            "--root",
            "--wd",
            "--preserve-credentials",
        ]
        inside += ["--user"] if os.getuid() else []
        subprocess.run(
            [*inside, "gz", "world", *words],
            env=server.environ() | {"PATH": "/usr/bin:/bin"},
            check=True,
            timeout=60,
        )

    gz("--pause", "1")
    wait_for(lambda: run.diagnostics()[0].message == "no tick in the last second")
    gz("--pause", "0")
    run.status(mode="planned")
    run.run_for(1)
    gz("--reset-all")
    wait_for(lambda: "the clock went back" in run.log("controller"))
    run.next("status", lambda status: status.mode == "planned" and status.estimate[0] > 2)
    assert run.violations() == 0


def test_if_gazebo_dies_the_run_ends_with_a_message_and_no_process(ros):
    command = [
        sys.executable,
        "-m",
        "safempc_ros",
        "up",
        "cartpole",
        *CLASSIC,
        "--episodes",
        "1000",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as up:
        next(line for line in up.stdout if line.startswith("episode 1"))
        family = psutil.Process(up.pid).children(recursive=True)
        server_of(up).send_signal(signal.SIGKILL)
        errors = up.communicate(timeout=60)[1]
    assert up.returncode == 1
    assert "Gazebo died" in errors
    assert "Traceback" not in errors
    assert survivors(family) == []


def test_if_gazebo_is_missing_it_says_so(ros, tmp_path):
    nothing = {
        "SAFEMPC_CACHE": str(tmp_path),
        "SAFEMPC_SANDBOX": "0",
        "PATH": str(Path(sys.executable).parent),
    }
    result = safempc("up", "pendulum", "--sim", "gazebo", env=os.environ | nothing)
    assert result.status == 1
    assert "Gazebo is missing" in result.text
