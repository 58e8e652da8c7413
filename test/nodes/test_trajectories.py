import numpy as np
import pytest
from arms import initialised, real_urdf
from helpers import safempc, total, wait_for
from needs import arm_package

from safempc_ros import load_plant
from safempc_ros.studies.bench.joints import arm_urdf

arm_package("pinocchio")


def points(*rows):
    """Seconds, and then positions."""
    from builtin_interfaces.msg import Duration
    from trajectory_msgs.msg import JointTrajectoryPoint

    return [
        JointTrajectoryPoint(positions=list(positions), time_from_start=Duration(sec=seconds))
        for seconds, *positions in rows
    ]


@pytest.fixture
def run(graph, tmp_path):
    """A two-joint arm."""
    (tmp_path / "arm.urdf").write_text(arm_urdf(2))
    plant = initialised(tmp_path / "arm.urdf", tmp_path)
    run = graph(plant=str(plant), lockstep=True, overrides="task.episodes=1;task.steps=60")
    run.listen("trajectory_result")
    return run


def finish_episodes(run):
    run.start("plant", "controller").status(seconds=120, phase="holding")


@pytest.mark.thorough
def test_a_trajectory_on_the_topic_is_followed_or_refused(run):
    finish_episodes(run)
    results = run.heard["trajectory_result"]

    def answer(names, *rows):
        count = len(results)
        run.publish("joint_trajectory", joint_names=names, points=points(*rows))
        return wait_for(lambda: results[count:], 120)[0].data

    assert answer(["joint2", "joint1"], (2, 0.2, -0.1), (4, 0.5, -0.3)).startswith("complete")
    assert run.truth()[-1, ::2] == pytest.approx([-0.3, 0.5], abs=0.02)
    assert "unknown joint 'joint3'" in answer(["joint3", "joint1"], (1, 0.0, 0.0))
    assert "times must increase" in answer(["joint1", "joint2"], (1, 0.0, 0.0), (1, 0.1, 0.1))
    assert "breaks 'joint2 <= 2.5'" in answer(["joint1", "joint2"], (3, -0.3, 3.0))
    assert 2.2 < run.truth()[-1, 2] < 2.5
    assert not run.violations()


def test_the_action_reports_success_failure_and_cancellation(run):
    actions = pytest.importorskip("control_msgs.action", reason="control_msgs is not installed")
    from action_msgs.msg import GoalStatus
    from rclpy.action import ActionClient

    kind, feedback = actions.FollowJointTrajectory, []
    client = ActionClient(run.node, kind, "follow_joint_trajectory")
    finish_episodes(run)  # Only now, since a server drops its answers to a client that is too new.
    assert client.wait_for_server(60)

    def finished(future):
        wait_for(future.done, 120)
        return future.result()

    def send(*rows):
        goal = kind.Goal()
        goal.trajectory.joint_names, goal.trajectory.points = ["joint1", "joint2"], points(*rows)
        return finished(client.send_goal_async(goal, feedback.append))

    done = finished(send((1, 0.0, 0.0)).get_result_async())
    assert (done.status, done.result.error_code) == (GoalStatus.STATUS_SUCCEEDED, 0)
    assert max(np.abs(each.feedback.error.positions).max() for each in feedback) < 0.05
    done = finished(send((3, 0.0, 3.0)).get_result_async())
    assert done.result.error_code == kind.Result.PATH_TOLERANCE_VIOLATED
    assert "joint2 <= 2.5" in done.result.error_string
    handle = send((600, 0.0, 0.0))
    handle.cancel_goal_async()
    assert finished(handle.get_result_async()).status == GoalStatus.STATUS_CANCELED
    assert not run.violations()


@pytest.mark.slow
@pytest.mark.alone
def test_seven_joints_run_at_100_hz_in_real_time(request, ros, tmp_path):
    plant = initialised(real_urdf("panda"), tmp_path)
    result = safempc("up", plant, "--priority", 40)
    modes = [mode for episode in result.episodes for mode in episode["modes"]]
    print(f"\n{modes.count('planned')} of {len(modes)} ticks planned")
    assert (result.status, total(result.episodes, "violations")) == (0, 0)
    last = result.episodes[-1]
    assert last["modes"].count("planned") >= 0.95 * len(last["modes"])
    assert last["states"][-1][::2] == pytest.approx(
        load_plant(plant).system.task.goal[::2], abs=0.02
    )
    request.applymarker(pytest.mark.xfail(strict=True, reason="the first tube is too wide"))
    assert modes.count("planned") >= 0.95 * len(modes)
