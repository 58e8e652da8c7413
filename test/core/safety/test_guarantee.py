"""Within what a plant file declares, nothing is violated. The judge is `Machine`."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import slow, start_at, thorough
from loops import FILES, Loop, closed_loop, norm_in, plant, trained
from machine import Machine, corners

from safempc_ros import load_plant
from safempc_ros.core.planning.planner import Controller
from safempc_ros.core.safety.certifier import Proposal, certify, steps_of, through_period
from safempc_ros.core.safety.controller import Decision
from safempc_ros.core.safety.estimator import first_estimate, known_from
from safempc_ros.core.safety.tube import Tube


def lengths(short, long):
    return [short, slow(long)]


def hostile(system, rng):
    """Full inputs, each held for a random time."""
    while True:
        wish = np.where(rng.random(system.prior.inputs) < 0.5, *system.backup.input_bounds)
        yield from [wish] * rng.integers(1, 30)


def violations_from_the_edge(shipped, count, stretch=1.0):
    """Of the backup policy alone, on corner plants whose every command is as late as declared."""
    system, rng, plants = shipped.system, np.random.default_rng(5), corners(shipped)
    backup, n, (starts, rests) = (
        system.backup,
        system.prior.outputs,
        system.terminal.sample(rng, 600),
    )
    failed = 0
    for seed, k in enumerate(rng.choice(len(starts), count, replace=False)):
        start = backup.state_at(rests[k]) + stretch * (starts[k] - backup.state_at(rests[k]))
        machine = Machine(shipped, plants[rng.integers(len(plants))], seed, rng.integers(2), late=1)
        machine.jitter = system.timing.jitter
        machine.take(start - np.pad(machine.bias, (0, len(start) - n)), rests[k, n:])
        # As after a plan: the observer has followed the state, and the rest point is chosen.
        controller = Controller(system, None)
        first = backup(start, rests[k])
        controller.reset(Decision(first, "backup", "", known_from(system, start, first), rests[k]))
        machine.step(first)
        Loop(controller, machine).run(50)
        failed += machine.violations > 0 or controller.last.mode == "stop"
    return failed


@pytest.mark.parametrize("count", lengths(40, 600))
@pytest.mark.parametrize("name", [slow("late cartpole"), "rough_link", "late_link", "hoist"])
def test_the_safe_set_holds_with_jitter_and_estimated_velocities(name, count):
    late = name == "late cartpole"
    shipped = load_plant("cartpole", {"timing.jitter": 0.02}) if late else plant(name)
    assert violations_from_the_edge(shipped, count) == 0
    assert violations_from_the_edge(shipped, 20, stretch=1.6) > 0


@pytest.mark.parametrize("name", ["rough_link", "late_link", slow("rotary_pendulum")])
@pytest.mark.parametrize("share", [0.6, 0.99])
def test_the_backup_policy_stays_calm_on_readings_as_old_as_declared(name, share):
    system = plant(name).system
    machine = Machine(plant(name), age=share * system.timing.max_age)
    loop, speeds = Loop(Controller(system, None), machine), []
    for _ in range(200):
        loop.step()
        speeds.append(np.abs(machine.state / system.terminal.extent[1, : len(machine.state)])[1::2])
    assert (machine.violations, set(loop.modes)) == (0, {"backup"})
    assert np.max(speeds[100:]) < 0.1


@pytest.mark.parametrize("steps", lengths(1500, 30_000))
@pytest.mark.parametrize("learned_at", [0.0, 0.8])
def test_a_payload_that_varies_may_jump_at_any_tick(learned_at, steps):
    hoist, rng = plant("hoist"), np.random.default_rng(0)
    model = closed_loop(hoist, parameters={"payload": learned_at}).learn(2).controller.model
    loop = closed_loop(hoist, model, "filter", parameters={"payload": learned_at})
    heights, parameters = [], loop.machine.parameters
    for _, wish in zip(range(steps), hostile(hoist.system, rng), strict=False):
        if rng.random() < 0.1:
            parameters["payload"] = 0.8 - parameters["payload"]
        heights.append(loop.step(wish).start.state[0])
    assert model.version > 0
    assert loop.machine.violations == 0
    assert loop.breaches <= 1e-3 * steps
    assert loop.planned > 0.5
    assert np.ptp(heights) > 0.8


@pytest.mark.parametrize("steps", lengths(2000, 40_000))
@pytest.mark.parametrize("name", [thorough("arm"), "cartpole", "rough_link", thorough("late_link")])
def test_at_the_corners_at_most_one_step_in_a_thousand_breaches(name, steps):
    shipped, rng, tubes, estimates = plant(name), np.random.default_rng(1), [], []
    plants = corners(shipped)
    plants = plants[:: 5 if len(plants) > 4 else 1]
    for seed, parameters in enumerate(plants):
        options = {"parameters": parameters, "seed": seed, "share": seed % 2}
        age = shipped.system.timing.max_age * (seed >= 2) / 2
        loop = closed_loop(shipped, objective="filter", age=age, **options)
        loop.machine.jitter = shipped.system.timing.jitter
        for step, wish in zip(
            range(steps // len(plants)), hostile(shipped.system, rng), strict=False
        ):
            loop.step(wish)
            if step in (200, 1000, 3000):
                loop.learner.request(retrain=True)
        assert (loop.machine.violations, loop.modes.count("stop")) == (0, 0)
        assert loop.controller.model.version > 0
        tubes += loop.tube_norms
        estimates += loop.estimate_norms
    assert len(tubes) > steps / 2
    assert np.mean(np.array(tubes) <= 1) >= 0.999
    assert np.mean(np.array(estimates) <= 1) >= 0.999


@pytest.mark.thorough
def test_the_observers_bound_holds_for_full_inputs_that_flip_and_come_late():
    shipped = plant("late_link")
    for seed, parameters in enumerate(corners(shipped)):
        loop = closed_loop(shipped, objective="filter", parameters=parameters, seed=seed)
        loop.machine.jitter = shipped.system.timing.jitter
        for step in range(200):
            loop.step(shipped.system.backup.input_bounds[step % 2])
        assert loop.machine.violations == 0
        assert max(loop.estimate_norms) <= 1


def test_the_first_estimate_holds_the_noise_of_its_one_reading():
    shipped = plant("ball_on_beam")
    system, machine, n = shipped.system, Machine(shipped), shipped.system.prior.outputs
    norms = []
    for _ in range(2000):
        known = first_estimate(system, machine.read(), 0.0, system.backup.rest_input)
        offset = machine.state + machine.bias - known.state[:n]
        norms.append([norm_in(each[:n, :n], offset) for each in (known.noise, system.noise_shape)])
    in_first, in_settled = np.max(norms, axis=0)
    assert in_first <= 1 < in_settled


@pytest.mark.slow
def test_stiff_friction_gets_a_safe_set_and_reaches_its_goal():
    wheel = plant("sticky_wheel")
    loop = closed_loop(wheel, parameters={"inertia": 0.027}, fine=3)
    loop.run(100)
    assert wheel.system.refusal(np.array([2.0, 0.0])) == ""
    assert (loop.machine.violations, loop.breaches) == (0, 0)
    assert loop.machine.state[0] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("half_period", [1, 2, 5])
def test_wide_ranges_hold_at_their_worst_corner_under_full_square_waves(half_period):
    """The strongest motor on the lightest load is beyond the sum of what each does alone."""
    strong = {"motor": 0.48, "inertia": 0.014, "drag": 0.0}
    loop, speeds = closed_loop(plant("spindle"), objective="filter", parameters=strong), []
    for step in range(200):
        loop.step(np.array([5.0 if step // half_period % 2 else -5.0]))
        speeds.append(abs(loop.machine.state[1]))
    assert (loop.machine.violations, loop.breaches) == (0, 0)
    assert loop.planned > 0.75
    assert max(speeds) > 1.25


def test_a_plan_that_keeps_a_limit_only_at_its_ticks_is_refused():
    """A full stop within one period ends where it began, and has been further out between."""
    system = load_plant(FILES / "spindle.yaml", {"period": 0.05}).system
    model = system.initial_model()
    known = replace(model.physics, covariance=0 * model.physics.covariance)
    tube, verdicts = Tube(system, replace(model, physics=known)), []
    for position in (1.9, 1.982):
        start = start_at(system, [position, 1.5], np.array([-3.5]))
        steps = steps_of(tube, start, np.array([[-3.5]]))
        *between, at_the_tick = through_period(tube, system.region, steps[0], 0)
        assert (at_the_tick < 0).all()
        machine = Machine(load_plant(FILES / "spindle.yaml", {"period": 0.05}), late=0)
        machine.reset([position + 0.003, 1.5], np.array([-3.5]))
        machine.step([-3.5])
        verdicts.append((np.max(between) > 0, machine.violations > 0))
    assert verdicts == [(False, False), (True, True)]


@pytest.mark.parametrize("steps", lengths(600, 20_000))
@pytest.mark.parametrize("name", ["arm", "spindle"])
def test_goals_on_the_limits_break_none_between_ticks(name, steps):
    shipped, rng = plant(name), np.random.default_rng(0)
    loop, limits = closed_loop(shipped, trained(name)), shipped.system.state_constraints.bounds()
    loop.machine.jitter, nearest = shipped.system.timing.jitter, 0.0
    for step in range(steps):
        if step % 25 == 0:
            goal = np.where(rng.random(len(limits[0])) < 0.5, *limits)
            loop.controller.goal = goal * np.resize([1, 0], len(goal))
        loop.step()
        nearest = max(nearest, np.abs(loop.machine.state / limits[1]).max())
    assert loop.machine.violations == 0
    assert nearest > 0.9


def test_two_controllers_on_two_threads_may_share_a_model(learned):
    system, model = learned.system, learned.controller.model
    proposal = Proposal(np.array([[-0.5], [0.7], [0.4]]), np.array([0.1]))

    def shapes(speed):
        tube, start = Tube(system, model), start_at(system, [0, speed, 0, 0])
        return {certify(tube, start, proposal).shapes.tobytes() for _ in range(4000)}

    alone = [shapes(speed) for speed in (0.0, 0.1)]
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(shapes, (0.0, 0.1))) == alone
    assert [len(each) for each in alone] == [1, 1]
