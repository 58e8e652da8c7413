"""A two-joint arm in closed loop, which is quick enough for every run of the tests."""

import itertools
import xml.etree.ElementTree as xml

import numpy as np
import pytest
from arms import Judge, initialised
from needs import arm_package

from safempc_ros import InputError, SafeMpc, load_plant
from safempc_ros.core.model.learned import Transition, Transitions
from safempc_ros.core.safety.controller import Controller
from safempc_ros.core.safety.estimator import advance, known_from
from safempc_ros.learning.runs import Runs, _seeming_speed
from safempc_ros.simulators.models import plant_model, robot_description
from safempc_ros.studies.bench.joints import arm_urdf

arm_package("pinocchio")
TIMES = np.linspace(0, 2, 21)
RISE = np.outer((1 - np.cos(np.pi * TIMES / 2)) / 2, [1.0, -1.0])


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm")
    # The outer link is long and heavy, so that gravity matters.
    (folder / "arm.urdf").write_text(arm_urdf(2).replace("0.02 0.1", "0.02 0.4"))
    return initialised(folder / "arm.urdf", folder)


@pytest.fixture(scope="module")
def plant(file):
    return load_plant(file)


def follow(plant, *trajectory):
    mpc, judge, states = SafeMpc(plant), Judge(plant), []
    mpc.follow(*trajectory)
    while mpc.result is None:
        states.append(judge.state)
        judge.step(mpc(judge.measure()))
    for _ in range(100):
        judge.step(mpc(judge.measure()))
    assert not judge.violations
    return mpc.result, np.array(states), judge.state


def test_it_reaches_its_goal_in_mujoco(plant):
    mpc, judge = SafeMpc(plant), Judge(plant)
    for _ in range(150):
        judge.step(mpc(judge.measure()))
    assert not judge.violations
    assert judge.state == pytest.approx(plant.system.task.goal, abs=0.02)


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("true", [False, True])
def test_a_wrong_setting_for_gravity_is_named_at_once(file, declared, true):
    plant = load_plant(
        file, {"dynamics.gravity_compensated": declared, "task.start": {"joint2": 1.2}}
    )
    mpc, judge = SafeMpc(plant), Judge(plant, compensates=true)
    for _ in range(5 if declared != true else 100):
        judge.step(mpc(judge.measure()))
    assert not judge.violations
    assert (mpc.mode == "stop") == ("gravity_compensated" in mpc.reason) == (declared != true)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "setting",
    [{"backup.state_weights": [1, 0.1, 1, 0.1]}, {"constraints.bounds.joint1_rate": [-1, 2.5]}],
)
def test_the_stopping_distance_leaves_a_damped_or_lopsided_joint_its_speed(file, setting):
    system = load_plant(file, setting).system
    shares = system.terminal.extent[:, 1] / np.array(system.state_constraints.bounds())[:, 1]
    assert shares.min() > 0.55


def test_a_rest_point_is_no_further_than_a_stop_needs(plant):
    safe_set = plant.system.terminal
    states, rests = safe_set.sample(np.random.default_rng(0), 1000)
    fastest = plant.system.state_constraints.bounds()[1][1::2]
    assert (np.abs(states - rests[:, :4])[:, ::2] < 0.09 * fastest).all()


def test_old_readings_give_a_joint_that_friction_holds_no_direction(plant):
    """The learner would otherwise fit a motion that never was, and blame the drive."""
    system, age = plant.system, plant.system.timing.max_age
    at_rest, friction = system.backup.setpoint, system.family.radius[system.family.forces]
    effort = system.backup.rest_input + 0.9 * friction
    tube = Controller(system, None).tube
    known = [known_from(system, at_rest, effort)]
    for _ in range(30):
        known.append(advance(tube, known[-1], effort, at_rest, age)[0])
    steps = [
        Transition(np.append(before.reading, effort), after.reading, 0 * effort, False, False)
        for before, after in itertools.pairwise(known)
    ]
    assert steps[-1].following[3] > 4 * system.noise.deviation[3]
    assert not Runs.cut(system, Transitions.stack(steps)).direction.any()


def test_a_slow_joint_has_a_direction_if_its_positions_show_the_motion(plant):
    system, period = plant.system, plant.system.prior.period
    speed = 0.9 * _seeming_speed(system)[0]
    states = system.backup.setpoint + speed * np.array([[k * period, 1, 0, 0] for k in range(30)])
    effort = system.backup.rest_input
    steps = [
        Transition(np.append(before, effort), after, 0 * effort, False, False)
        for before, after in itertools.pairwise(states)
    ]
    assert (Runs.cut(system, Transitions.stack(steps)).direction[1:-1] == [1, 0]).all()


def test_a_trajectory_is_followed_without_lag(plant):
    result, states, final = follow(plant, TIMES, RISE)
    assert (result.complete, result.reason, result.share) == (True, "", 1.0)
    # One period of lag would be 0.008.
    assert states[:200:10, ::2] == pytest.approx(RISE[:20], abs=0.006)
    assert final[::2] == pytest.approx(RISE[-1], abs=0.01)


def test_one_that_leaves_the_limits_is_followed_up_to_them(plant):
    result, _, final = follow(plant, 2 * TIMES, RISE * [3, 1])
    assert not result.complete
    assert "joint1 <= 2.5" in result.reason
    assert 0.6 < result.share < 0.75
    assert final[::2] == pytest.approx([2.5, -2.5 / 3], abs=0.2)


def test_one_that_is_too_fast_keeps_its_path(plant):
    result, states, final = follow(plant, TIMES / 2, RISE * [2, 1])
    assert not result.complete
    assert "slowed" in result.reason
    assert states[:, 0] == pytest.approx(-2 * states[:, 2], abs=0.03)
    assert final[::2] == pytest.approx([2, -1], abs=0.01)


@pytest.mark.parametrize(
    "trajectory",
    [
        ([], []),
        ([0, 1], [[0, 0]]),
        ([1, 1], [[0, 0], [1, 1]]),
        ([1], [[0, np.nan]]),
        ([1], [[0, 0, 0]]),
        ([1], [[0, 0]], [[0]]),
        ([0, 1], [[0, 0], [1]]),
        ([1], None),
        ([1], 0.5),
    ],
)
def test_a_malformed_trajectory_is_refused(plant, trajectory):
    with pytest.raises(InputError, match="trajectory"):
        SafeMpc(plant).follow(*trajectory)


def test_gazebo_gets_the_true_robot_and_rviz_its_own_file(plant):
    model = plant_model(plant)
    mass = sum(float(each.text) for each in model.sdf.iter("mass"))
    assert mass == pytest.approx(8 + plant.truth[plant.equations.names.index("payload")])
    links = [link.get("name") for link in xml.fromstring(robot_description(plant)).findall("link")]
    assert links == ["link0", "link1", "link2", "tool", "world"]
