"""Rigs that labs own, at 100 Hz over real DDS. The plant's true state is the judge."""

import itertools
import json

import numpy as np
import pytest
from helpers import rig_file, safempc
from loops import FILES

from safempc_ros.nodes.common.endpoints import nanoseconds

ROUGH = "rough/wide_arm"
pytestmark = pytest.mark.thorough


def rig_graph(graph, rig, overrides="", **options):
    if rig == ROUGH:  # It declares 1 ms of jitter, which a busy machine keeps only in slow motion.
        options.setdefault("speed", 0.25)
    return graph(plant=str(rig_file(rig)), overrides=overrides, **options)


def in_mid_move(run, speed):
    return run.next("status", lambda each: each.mode == "planned" and each.estimate[1] > speed, 30)


@pytest.mark.alone
@pytest.mark.slow
def test_a_rig_reaches_its_goal_in_real_time(graph):
    run = rig_graph(graph, "short_cart", "task.episodes=2", drive_back=True).start()
    run.status(phase="holding")
    task, steps = run.plant.system.task, run.heard["status"][:]
    assert abs(run.truth()[-1, 0] - task.goal[0]) <= 0.02 * abs(task.goal - task.start)[0]
    assert steps[-1].model_version > 0
    assert np.mean([each.mode == "planned" for each in steps]) > 0.9
    assert run.violations() == 0


@pytest.mark.slow
def test_a_rough_rig_runs_on_positions_only_and_replays_exactly(graph, tmp_path):
    run = rig_graph(
        graph,
        ROUGH,
        overrides="task.episodes=2",
        record=str(tmp_path / "bag"),
    )
    run.listen("joint_states")
    run.start().status(120, phase="holding")
    system, state = run.plant.system, run.heard["joint_states"][-1]
    counts = np.array(state.position) / system.noise.resolution[::2]
    assert np.isnan(state.velocity).all()
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-6)
    short = np.linalg.norm((run.truth()[-1] - system.task.goal)[::2])
    assert short <= 0.05 * np.linalg.norm(system.task.goal - system.task.start)
    assert run.violations() == 0
    run.end()
    audit = safempc("replay", tmp_path / "bag")
    assert (audit.status, audit.differences, audit.largest_difference) == (0, [], 0.0)
    assert 200 <= audit.readable < audit.certified


def killed_in_mid_move(run, speed):
    """Returns the first position of the guard's rest point, once the plant rests there."""
    run.listen("plan")
    in_mid_move(run.start("plant", "guard", "controller"), speed)
    run.signal("controller")
    run.run_for(5)  # Six time constants of the slowest rig, wherever in its move it was.
    system, rest = run.plant.system, json.loads(run.diagnostics("guard")[1]["rest point"])[0]
    way, end = abs(system.task.goal - system.task.start)[0], run.truth()[-50:].mean(axis=0)
    assert abs(end[0] - rest) < 0.05 * way
    assert np.abs(end[1::2]).max() < 0.05 * speed
    assert "died: taking over" in run.log("guard")
    assert "stop command" not in run.log("guard")
    assert run.violations() == 0
    return rest


@pytest.mark.slow
def test_the_guard_comes_to_rest_where_a_killed_controllers_plan_ended(graph):
    # In slow motion, since the kernel can take more than 10 ms to tell of a death.
    run = rig_graph(graph, "short_cart", speed=0.2)
    assert killed_in_mid_move(run, 0.3) == pytest.approx(run.heard["plan"][-1].rest[0], abs=1e-4)


@pytest.mark.slow
def test_the_guard_brings_a_rig_without_velocities_to_rest_nearby(graph):
    run = rig_graph(graph, ROUGH)
    assert killed_in_mid_move(run, 1.0) == pytest.approx(run.heard["status"][-1].rest[0], abs=0.3)


@pytest.mark.slow
def test_a_controller_that_takes_the_plant_back_goes_on_with_the_guards_observer(graph, tmp_path):
    run = rig_graph(graph, ROUGH, drive_back=True, record=str(tmp_path / "bag"))
    run.start("plant", "guard", "recorder", "controller").next("true_states")
    in_mid_move(run, 1.0)
    assert run.transition("deactivate")
    run.activate()
    run.run_for(1)
    steps = [each for each in run.heard["status"] if each.mode]
    before, first = next(pair for pair in itertools.pairwise(steps) if pair[0].run != pair[1].run)
    stamps = [nanoseconds(each.header.stamp) for each in run.heard["true_states"][:]]
    true = np.interp(nanoseconds(first.header.stamp), stamps, run.truth()[: len(stamps), 1])
    assert first.inherited[-len(before.rest) :] == before.rest
    assert first.estimate[1] == pytest.approx(true, abs=0.15)
    assert run.violations() == 0
    run.end()
    audit = safempc("replay", tmp_path / "bag")
    assert (audit.problems, audit.differences, audit.unchecked) == ([], [], 0)


def test_control_does_not_begin_while_a_joint_without_a_velocity_moves(graph):
    run, speed = graph(plant=str(FILES / "rough_link.yaml")), [2.0]

    def moved_by_hand(state):
        seconds = nanoseconds(state.header.stamp) % 10**9 / 1e9
        state.position[0] += speed[0] * abs(seconds - 0.5)
        return state

    run.relay("joint_states", moved_by_hand).start("plant", "controller")
    run.diagnostics(saying="joint 'link' moved by")
    assert run.heard["status"] == []
    speed[0] = 0.0
    run.status(mode="planned")
