import signal
import subprocess
import sys

import psutil
import pytest
from helpers import OPTIMUM, breach_rate, safempc, slow, survivors, thorough, total

pytestmark = pytest.mark.usefixtures("ros")
# With a guard, which lockstep lacks. It then takes a stall of over a second for it to step in.
SLOW_MOTION = "--speed=0.1", "--set=task.steps=1", "--set=task.episodes=99"


@pytest.mark.thorough
@pytest.mark.alone
def test_the_whole_graph_learns_in_real_time_and_its_recording_replays(tmp_path):
    options = "--episodes", 3, "--set", "task.steps=20", "--priority", 40
    result = safempc("up", "cartpole", *options, "--record", tmp_path / "bag")
    assert (result.status, len(result.episodes), total(result.episodes, "violations")) == (0, 3, 0)
    for episode in result.episodes:
        lengths = [len(episode[key]) for key in ("states", "inputs", "modes", "solve_ms")]
        assert lengths == [21, 20, 20, 20]
    assert "model 2:" in result.text
    audit = safempc("replay", tmp_path / "bag")
    assert (audit.status, audit.problems, audit.differences, audit.unchecked) == (0, [], [], 0)
    assert audit.largest_difference == 0.0


@pytest.mark.slow
def test_in_lockstep_it_reaches_the_target_and_repeats_exactly():
    full, short = (
        safempc("up", "cartpole", "--lockstep", "--episodes", count).episodes for count in (8, 2)
    )
    assert total(full, "violations") == 0
    assert breach_rate(full) <= 0.01
    assert full[7]["cost"] <= 1.3 * OPTIMUM
    assert short[1]["inputs"] == full[1]["inputs"]


@pytest.mark.slow
@pytest.mark.alone
def test_in_real_time_it_reaches_the_target():
    episodes = safempc("up", "cartpole").episodes
    assert total(episodes, "violations") == 0
    assert episodes[7]["cost"] <= 1.3 * OPTIMUM


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param(("pendulum", "--episodes", 1), marks=pytest.mark.alone),
        slow(("arm", "--episodes", 2, "--drive-back", "--lockstep")),
        slow(("cartpole", "--episodes", 1, "--solver", "ipopt", "--set", "task.steps=5")),
        slow(("cartpole", "--episodes", 2, "--lockstep", "--set", "timing.delay=0.02")),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_other_plants_and_settings_run(arguments):
    result = safempc("up", *arguments)
    assert result.status == 0
    assert len(result.episodes) == arguments[2]
    assert "planned" in result.episodes[-1]["modes"]


@pytest.mark.slow
def test_a_second_run_resumes_from_the_store(tmp_path):
    first, second = (
        safempc("up", "cartpole", "--lockstep", "--store", tmp_path, "--episodes", count)
        for count in (2, 3)
    )
    assert "resuming after 2 episodes" in second.text
    assert len(second.episodes) == 1
    assert second.episodes[0]["cost"] < 1.2 * 226.5 < first.episodes[0]["cost"]


@pytest.mark.parametrize("number", [thorough(signal.SIGINT), slow(signal.SIGKILL)])
def test_ending_it_leaves_no_process(number):
    command = [sys.executable, "-m", "safempc_ros", "up", "cartpole", *SLOW_MOTION]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as up:
        next(line for line in up.stdout if line.startswith("episode 1"))
        family = psutil.Process(up.pid).children(recursive=True)
        up.send_signal(number)
        up.send_signal(number)
        errors = up.communicate(timeout=60)[1]
    assert len(family) == 6
    assert survivors(family) == []
    assert "Traceback" not in errors
    assert "sent the stop command" in errors or "handed over" in errors
    assert up.returncode == (0 if number == signal.SIGINT else -9)


@pytest.mark.slow
def test_on_a_robot_it_holds_the_goal_until_ctrl_c(graph):
    run = graph(joint_states="robot/states", commands="effort/commands")
    command = [*run.as_robot(), "--episodes=1", "--set=task.steps=10"]
    command += ["--joint-states=robot/states", "--commands=effort/commands"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        try:
            run.start_robot()
            next(line for line in up.stdout if "until Ctrl-C" in line)
            run.run_for(2)
            assert run.status().phase == "holding"
            assert run.violations() == 0
            assert run.truth()[:, 0].max() > -1
        finally:
            up.send_signal(signal.SIGINT)
        assert up.wait(60) == 0


@pytest.mark.thorough
def test_on_a_robot_it_exits_with_1_at_a_stop_even_after_the_last_episode(graph):
    run, lost = graph(), []
    command = [*run.as_robot(), "--episodes=1", "--set=task.steps=5"]
    run.relay("joint_states", lambda state: None if lost else state)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        try:
            run.start_robot()
            next(line for line in up.stdout if "until Ctrl-C" in line)
            lost.append(True)
            assert "the stop command: states were lost" in up.communicate(timeout=30)[0]
        finally:
            up.kill()
    assert up.returncode == 1


@pytest.mark.thorough
def test_it_ends_with_a_message_if_the_guard_had_to_replace_the_controller():
    command = [sys.executable, "-m", "safempc_ros", "up", "cartpole", *SLOW_MOTION]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as up:
        next(line for line in up.stdout if line.startswith("episode 1"))
        children = psutil.Process(up.pid).children()
        controller = next(
            each for each in children if "safempc_ros.nodes.controller" in each.cmdline()
        )
        controller.suspend()
        next(line for line in up.stderr if "taking over" in line)
        controller.resume()
        assert "no longer active" in up.communicate(timeout=60)[0]
    assert up.returncode == 1
