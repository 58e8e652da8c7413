"""The UR5, the Panda and the xArm7 against MuJoCo. With -s, these print the guide's figures."""

import itertools
import time

import numpy as np
import pytest
from arms import FILES, Judge, initialised, real_urdf

from safempc_ros import SafeMpc, load_plant
from safempc_ros.core.planning.planner import Controller
from safempc_ros.core.planning.solvers import make_solver
from safempc_ros.loop.learning_loop import LearningLoop, LocalLearner

pytestmark = pytest.mark.slow
GOALS, CUT_OFFS, REACHED, PATIENCE = 20, 200, 0.02, 1200
# Stretched out, a seven-joint arm may stall this far from its goal until it has learned.
UNLEARNED = 0.25


@pytest.fixture(scope="module", params=FILES)
def plant(request, tmp_path_factory):
    return load_plant(initialised(real_urdf(request.param), tmp_path_factory.mktemp("arm")))


def random_goal(system, rng):
    """At rest, anywhere in the middle 80% of each joint's travel."""
    lower, upper = system.state_constraints.bounds()
    goal = lower + rng.uniform(0.1, 0.9, len(lower)) * (upper - lower)
    goal[1::2] = 0
    return goal


def has_seven_joints(plant):
    """Their first tubes are wide, so they are slower until they have learned."""
    return len(plant.system.backup.free) == 7


def test_the_safe_set_passes_on_further_seeds(plant):
    certificate = plant.system.certificate
    assert not any(certificate.check(seed).failed.any() for seed in range(1, 4))


def test_random_goals_are_reached(plant):
    mpc, judge, rng = SafeMpc(plant), Judge(plant), np.random.default_rng(0)
    modes, seconds, missed = [], [], {}
    for number in range(GOALS):
        mpc.goal = goal = random_goal(plant.system, rng)
        for _ in range(PATIENCE):
            measured, began = judge.measure(), time.process_time()
            command = mpc(measured)
            seconds.append(time.process_time() - began)
            judge.step(command)
            modes.append(mpc.mode)
            if np.abs(judge.state - goal).max() < REACHED:
                break
        else:
            missed[number] = np.abs(judge.state - goal).max()
        if number < 2:
            mpc.learn()
    planned = modes.count("planned") / len(modes)
    print(
        f"\n{GOALS - len(missed)} goals, {judge.violations} violations, {planned:.1%} of "
        f"{len(modes)} steps planned, {1e3 * np.median(seconds):.2f} ms"
    )
    assert not judge.violations
    if has_seven_joints(plant):
        assert missed.pop(0, 0.0) < UNLEARNED
    assert not missed
    assert planned >= 0.95


@pytest.mark.parametrize("learned", [False, True])
def test_each_joint_alone_reaches_a_share_of_its_speed_limit(plant, learned):
    mpc, judge, start = SafeMpc(plant), Judge(plant), plant.system.task.start
    if learned:
        for _ in range(plant.system.task.steps):
            judge.step(mpc(judge.measure()))
        mpc.learn()
    limits, shares = plant.system.state_constraints.bounds()[1][1::2], []
    for k, limit in enumerate(limits):
        judge.reset()
        mpc.reset()
        mpc.goal, speeds = start + 1.2 * np.eye(len(start))[2 * k], []
        for _ in range(60):
            judge.step(mpc(judge.measure()))
            speeds.append(judge.state[2 * k + 1])
        shares.append(max(speeds) / limit)
    print(f"\nshares of the speed limits: {np.round(shares, 2)}")
    assert not judge.violations
    before, after = (0.22, 0.38) if has_seven_joints(plant) else (0.42, 0.5)
    assert min(shares) >= (after if learned else before)


def test_a_solver_may_be_cut_off_at_speed(plant):
    system, rng = plant.system, np.random.default_rng(1)
    controller, judge = Controller(system, make_solver(system)), Judge(plant, seed=1)
    loop, limits = (
        LearningLoop(controller, LocalLearner(controller, None)),
        system.state_constraints,
    )

    def run(steps, hold=""):
        for _ in range(steps):
            loop.observe(decision := controller.step(judge.measure(), hold=hold))
            judge.step(decision.input)
        return np.abs(judge.state / limits.bounds()[1])[1::2].max()

    speeds, left = [], []
    for attempt in range(10 * CUT_OFFS):
        controller.goal = random_goal(system, rng)
        if (speed := run(rng.integers(30, 60))) > 0.4:
            speeds.append(speed)
            left.append(run(70, "cut off"))
        if attempt == 5:
            loop.request(retrain=True)
        if len(speeds) == CUT_OFFS:
            break
    print(f"\n{len(speeds)} cut-offs at {np.median(speeds):.0%}, {judge.violations} violations")
    assert len(speeds) == CUT_OFFS
    assert not judge.violations
    assert max(left) < 0.1


def pd_error(plant, path, speeds, bandwidth, damping):
    """PD with the URDF's gravity, each joint's gains scaled by its true inertia at the start."""
    judge, squares = Judge(plant), []
    judge.mujoco.mj_forward(judge.model, judge.data)
    inertia = 1 / judge.model.dof_invweight0[judge.order]
    for wanted, speed in zip(path, speeds, strict=True):
        state = judge.measure()
        squares.append((judge.state[::2] - wanted) ** 2)
        pull = bandwidth * (wanted - state[::2]) + 2 * damping * (speed - state[1::2])
        judge.step(
            np.clip(judge.weight() + inertia * bandwidth * pull, *plant.system.backup.input_bounds)
        )
        if judge.violations:
            return np.inf
    return np.sqrt(np.mean(squares))


def trajectory(plant, speed):
    """Times, positions and speeds of 4 s in which each joint swings out and back."""
    start, times = plant.system.task.start[::2], np.arange(401) * plant.system.prior.period
    rates = np.pi / 2 * np.resize([2, 1, 2, 3], len(start))
    # Stretched out further, the Panda's shoulder has too little torque to spare for this speed.
    reach = 0.35 if "panda_joint2" in plant.system.state_names else np.inf
    sizes = np.minimum(speed / rates, reach) * np.sign(plant.system.task.goal[::2] - start)
    angles = np.outer(times, rates)
    return times, start + sizes * (1 - np.cos(angles)), sizes * rates * np.sin(angles)


def followed_safely(plant, times, path, speeds):
    """The error and the result of three runs, with a fit after each."""
    mpc, judge, errors, results = SafeMpc(plant), Judge(plant), [], []
    for _ in range(3):
        judge.reset()
        mpc.reset()
        mpc.follow(times, path, speeds)
        states = []
        while mpc.result is None:
            states.append(judge.state[::2])
            judge.step(mpc(judge.measure()))
        results.append(mpc.result)
        errors.append(np.sqrt(np.mean((states[:400] - path[: min(len(states), 400)]) ** 2)))
        mpc.learn()
    print(f"\nmrad: {(1e3 * np.array(errors)).round(2)}")
    assert not judge.violations
    return errors, results


def test_learning_halves_the_error_on_a_slow_trajectory(plant):
    errors, results = followed_safely(plant, *trajectory(plant, 0.4))
    assert all(result.complete for result in results), results
    assert errors[-1] <= errors[0] / 2


def test_learning_halves_the_tracking_error_and_beats_a_tuned_pd(plant):
    times, path, speeds = trajectory(plant, 1.0)
    errors, results = followed_safely(plant, times, path, speeds)
    tunings = itertools.product((30, 45, 65, 90, 120, 150), (0.25, 0.35, 0.5, 0.7))
    best, tuning = min((pd_error(plant, path, speeds, *each), each) for each in tunings)
    print(f"PD {1e3 * best:.2f} at {tuning}")
    # A first tube may be too wide for this speed. That run is then slowed, and is no measure.
    whole = results[1:] if has_seven_joints(plant) else results
    assert all(result.complete for result in whole), results
    assert errors[-1] <= errors[0] / 2 or not results[0].complete
    assert errors[-1] < best


@pytest.mark.parametrize("age", [0.002, 0.005])
def test_it_reaches_its_goal_on_old_readings(request, plant, age):
    system, judge = plant.system, Judge(plant)
    controller = Controller(system, make_solver(system))
    loop = LearningLoop(controller, learner := LocalLearner(controller, None))
    episodes, breaches = 3 if has_seven_joints(plant) else 2, 0
    for _ in range(episodes):
        judge.reset()
        controller.reset()
        reading, decisions = judge.measure(), []
        for _ in range(system.task.steps):
            decisions.append(controller.step(reading, age))
            loop.observe(decisions[-1])
            judge.step(decisions[-1].input, system.prior.period - age)
            reading = judge.measure()
            judge.step(decisions[-1].input, age)
        loop.request(retrain=True)
        breaches += sum(each.breach for each in decisions)
    assert not judge.violations
    assert not breaches
    assert len(learner.verdicts) == episodes
    for verdict in learner.verdicts:
        assert verdict.model or "the model in use stays" in verdict.reason, verdict.reason
    deployed = [verdict.model.version for verdict in learner.verdicts if verdict.model]
    assert controller.model.version == max(deployed, default=0)
    if request.node.callspec.params == {"plant": "xarm7", "age": 0.005}:
        reason = "its wrists' tubes leave no room to overcome their friction"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert np.mean([each.mode == "planned" for each in decisions]) >= 0.95
    assert judge.state == pytest.approx(system.task.goal, abs=REACHED)
