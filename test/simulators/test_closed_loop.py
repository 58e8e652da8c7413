"""The tests marked slow print the figures of docs/gazebo.md."""

import numpy as np
import pytest
from arms import initialised, real_urdf
from helpers import OPTIMUM, ROOT, safempc, total

from safempc_ros import load_plant

MODES = pytest.mark.parametrize(
    "mode", ["--lockstep", pytest.param("--no-lockstep", marks=pytest.mark.alone)]
)


def episodes_of(*arguments):
    result = safempc("up", *arguments, timeout=900)
    episodes = result.episodes
    print(
        f"\n{' '.join(map(str, arguments))}: costs {[round(each['cost'], 1) for each in episodes]},"
        f" {total(episodes, 'violations')} violations, {total(episodes, 'tube_breaches')} breaches"
    )
    assert result.status == 0, result.text
    assert total(episodes, "violations") == 0
    return episodes


@pytest.mark.thorough
def test_the_cartpole_learns_from_its_start_pose(ros, sim):
    episodes = episodes_of("cartpole", "--sim", sim, "--episodes", 3)
    assert total(episodes, "tube_breaches") == 0
    assert episodes[2]["cost"] <= 1.2 * OPTIMUM
    for episode in episodes:
        assert episode["states"][0] == pytest.approx([-2, 0, 0, 0], abs=0.01)


@pytest.mark.slow
def test_lockstep_repeats_exactly_at_any_speed(ros, sim):
    runs = [episodes_of("cartpole", "--sim", sim, "--episodes", 2, "--speed", k) for k in (1, 2)]
    assert runs[0][1]["inputs"] == runs[1][1]["inputs"]


@pytest.mark.thorough
@pytest.mark.alone
def test_in_real_time_a_learned_model_reaches_the_goal(ros, sim, model_file):
    """Its cost depends on the machine's timing, so lockstep and the slow tests judge that."""
    options = "--no-lockstep", "--priority", 40, "--model", model_file, "--episodes", 1
    (episode,) = episodes_of("cartpole", "--sim", sim, *options)
    assert episode["tube_breaches"] == 0
    assert episode["states"][0] == pytest.approx([-2, 0, 0, 0], abs=0.01)
    assert episode["states"][-1][0] == pytest.approx(2.6, abs=0.1)


@pytest.mark.slow
@MODES
def test_every_episode_after_the_second_is_near_the_optimum(ros, harmonic, mode):
    episodes = episodes_of("cartpole", "--sim", "gazebo", mode)
    assert total(episodes, "tube_breaches") == 0
    # In real time, the machine's timing adds to the cost.
    tolerance = 0.0 if mode == "--lockstep" else 0.02
    assert max(each["cost"] for each in episodes[2:]) <= (1.15 + tolerance) * OPTIMUM
    assert episodes[-1]["cost"] <= (1.12 + tolerance) * OPTIMUM


@pytest.mark.slow
@MODES
def test_a_model_that_differs_from_the_plant_file_is_still_safe(ros, harmonic, mode, tmp_path):
    text = (ROOT / "gazebo/models/cartpole/model.sdf").read_text()
    for old, new in (
        ("0.5 0 0 0</pose>\n        <mass>0.5<", "0.5 0 0 0</pose><mass>0.525<"),
        ("<damping>0.1<", "<damping>0.2<"),
        ("<damping>0<", "<damping>0.002<"),
    ):
        assert text.count(old) == 1
        text = text.replace(old, new)
    (tmp_path / "changed.sdf").write_text(text)
    episodes = episodes_of("cartpole", "--sim", "gazebo", mode, "--sdf", tmp_path / "changed.sdf")
    assert episodes[-1]["cost"] < episodes[0]["cost"]


@pytest.mark.slow
def test_the_pendulum_explores_for_200_steps_and_does_not_fall(ros, sim):
    (episode,) = episodes_of("pendulum", "--sim", sim, "--episodes", 1, "--set", "task.steps=200")
    angles = np.abs(episode["states"])[:, 0]
    print(f"largest angle: {np.degrees(angles.max()):.1f} degrees")
    assert len(angles) == 201
    assert 0.1 < angles.max() < np.radians(30)


@pytest.mark.slow
def test_a_six_joint_arm_from_its_urdf_reaches_its_goal(ros, harmonic, tmp_path):
    plant = initialised(real_urdf("ur5"), tmp_path)
    (episode,) = episodes_of(plant, "--sim", "gz-sim", "--episodes", 1)
    error = np.abs(episode["states"][-1] - load_plant(plant).system.task.goal)[::2].max()
    print(f"{error:.4f} rad from the goal, {episode['modes'].count('planned')} steps planned")
    assert error < 0.02
