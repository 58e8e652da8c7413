"""Plans end wherever the plant can rest, and goals may be anywhere and change at any time."""

import numpy as np
import pytest
from helpers import rig_file
from loops import KEEPS_ITS_SET, Loop, closed_loop, plant, trained, with_planner
from machine import Machine

from safempc_ros import Simulation, load_plant
from safempc_ros.core.planning.planner import Controller
from safempc_ros.core.planning.solvers import make_solver


def cut_off(shipped, model, count):
    """Stops the solver in the faster half of moves there and back, and lets each stop run out."""
    system, rng, n = shipped.system, np.random.default_rng(0), shipped.system.prior.outputs
    task, width = system.task, np.ptp(system.terminal.extent, axis=0)[:n]
    loop, moments = closed_loop(shipped, model), []
    for goal in [task.goal, task.start] * (1 + count // 100):
        loop.controller.goal = goal
        for _ in range(task.steps):
            moments.append((loop.step(), loop.machine.twin(len(moments))))
    speeds = np.array([np.abs(each.state / width)[1::2].max() for _, each in moments])
    fast = np.flatnonzero(speeds > speeds.max() / 2)
    assert loop.machine.violations == 0
    for seed, k in enumerate(rng.choice(fast, count)):
        (last, machine), calm = moments[k], 0
        stop = Loop(Controller(system, None, model), machine.twin(seed))
        stop.controller.reset(last, fresh=True)
        while calm < 10:
            decision = stop.step()
            assert decision.mode in ("fallback", "backup"), decision.reason
            np.testing.assert_array_equal(decision.rest, last.rest)
            # The backup policy holds the typical plant exactly, and the true one beside it.
            near = (np.abs(stop.machine.state - last.rest[:n]) < 0.1 * width)[::2].all()
            slow = (np.abs(stop.machine.state) < 0.02 * width)[1::2].all()
            calm = (calm + 1) * (near and slow)
            assert len(stop.modes) < 10 * task.steps, (stop.machine.state, last.rest)
        assert stop.machine.violations == 0
    return np.array([moments[k][0].rest for k in fast])


@pytest.mark.parametrize("name", ["cartpole", "arm", "rough_link", "late_link"])
def test_cut_off_at_full_speed_the_plant_rests_where_its_plan_ends(name):
    rests, task = cut_off(plant(name), trained(name), 25), plant(name).system.task
    assert np.ptp(rests[:, 0]) > 0.3 * abs(task.goal[0] - task.start[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct_drive", "short_cart", "rotary", "quadrotor", "wide_arm"])
def test_a_thousand_cuts_on_each_rig(name):
    rig = load_plant(rig_file(name))
    cut_off(rig, closed_loop(rig).learn(2).controller.model, 1000)


@pytest.mark.parametrize("name", ["cartpole", "arm", "rough_link"])
def test_a_goal_may_change_at_any_tick(name):
    loop, rng = closed_loop(plant(name), trained(name)), np.random.default_rng(0)
    system = loop.controller.system
    for steps in [1] * 40 + rng.integers(1, 25, 25).tolist():
        goal = np.zeros(system.prior.outputs)
        goal[system.backup.free] = rng.uniform(*system.terminal.extent[:, system.backup.free])
        loop.controller.goal = goal
        loop.run(steps)
    loop.controller.goal = system.task.goal
    loop.run(3 * system.task.steps)
    assert loop.machine.violations == 0
    assert loop.planned > 0.9
    np.testing.assert_allclose(loop.machine.state[::2], system.task.goal[::2], atol=0.03)


@pytest.mark.parametrize(
    ("name", "goal", "limit", "reached"),
    [
        ("cartpole", [3.5, 0, 0, 0], "'x <= 3'", (2.7, 3)),
        ("hoist", [-0.5, 0], "'height >= -0.5'", (-0.5, -0.42)),
        # Its motor holds the true pendulum up to 0.52 rad, and the heaviest declared up to 0.46.
        ("pendulum", [0.9, 0], "'torque >= -0.368'", (0.25, 0.52)),
    ],
)
def test_a_goal_that_cannot_be_held_is_approached_and_its_limit_named(name, goal, limit, reached):
    shipped = plant(name)
    if name == "pendulum":
        shipped = load_plant(name, {"task": {"weights": [1, 0.05]}, "learning.update_every": 0})
    loop = closed_loop(shipped).learn(2)
    assert loop.controller.obstacle == ""
    loop.controller.goal = goal
    # Upright, a pendulum shows little of its weight.
    loop.learn(1).run(120)
    assert f"{limit} stands in the way" in loop.controller.obstacle
    assert reached[0] < loop.machine.state[0] < reached[1]
    assert abs(loop.machine.state[1]) < 0.1
    assert loop.machine.violations == 0


@pytest.mark.parametrize("angle", [0.32, 0.9, 1e6])
def test_it_stands_still_before_a_goal_that_its_tubes_cannot_hold(angle):
    changes = {"task": {"weights": [1, 0.05]}, "learning.update_every": 0} | KEEPS_ITS_SET
    loop = closed_loop(load_plant("pendulum", changes)).learn(2)
    loop.controller.goal = [angle, 0]
    inputs = [each.input for each in loop.run(80)]
    assert np.ptp(inputs[-20:]) < 0.1 * loop.controller.system.backup.input_range[0]
    assert "'torque >= -0.368' stands in the way" in loop.controller.obstacle


def test_a_goal_at_which_the_plant_cannot_rest_is_named(cartpole):
    controller = closed_loop(cartpole).controller
    controller.goal = [0, 0, 0.2, 0]
    assert controller.obstacle == "the plant cannot rest with theta = 0.2"


@pytest.mark.parametrize(
    "changes",
    [
        {"backup.rest_anywhere": False},
        {
            "safe_set": {
                "given": True,
                "bounds": {"height": [-0.2, 0.35], "height_rate": [-0.8, 0.8]},
            }
        },
    ],
    ids=["rest_anywhere", "given"],
)
def test_with_one_rest_point_every_plan_leads_back_to_the_setpoint(changes):
    loop = closed_loop(load_plant(plant("hoist").path, changes), parameters={"payload": 0.4})
    decisions = loop.run(60)
    assert loop.machine.state[0] == pytest.approx(0.3, abs=0.02)
    loop.controller.planner.solver = None
    decisions += loop.run(60)
    assert not np.any([each.rest[:2] for each in decisions])
    assert (loop.machine.violations, loop.modes[-1]) == (0, "backup")
    np.testing.assert_allclose(loop.machine.state, 0, atol=0.01)
    loop.controller.goal = [0.6, 0]
    assert "the goal cannot be held" in loop.controller.obstacle


def test_a_plant_that_can_rest_in_one_place_only_keeps_its_setpoint():
    """Its position leaks away, so standing anywhere else would take a velocity."""
    dynamics = {"a": [[-2, 1], [0, -1]], "b": [[0], [0.3]]}
    changes = {"dynamics": dynamics, "constraints.bounds.force": [-40, 40], "stop_command": [0]}
    simulation = Simulation(load_plant(plant("hoist").path, changes))
    summary = simulation.run(50).summary(simulation.system)
    assert len(simulation.system.backup.free) == 0
    assert (summary["violations"], set(summary["modes"])) == (0, {"planned"})


@pytest.mark.parametrize("name", ["cartpole", "arm", "rough_link"])
def test_a_longer_horizon_limit_is_never_worse(name):
    shipped, costs = plant(name), []
    for horizon in (2, 4, 9, 15):
        system = with_planner(shipped.system, safety_horizon=horizon)
        loop = Loop(Controller(system, make_solver(system), trained(name)), Machine(shipped))
        states = np.array([each.start.state for each in loop.run(system.task.steps)])
        offsets = states[:, : system.prior.outputs] - system.task.goal
        costs.append((offsets**2 @ system.task.cost_weights).sum())
    assert (costs <= 1.03 * np.minimum.accumulate(costs)).all(), costs
