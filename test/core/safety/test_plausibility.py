"""Rigs that lie are stopped and named, and healthy ones are not, whatever pushes them."""

import functools
import re

import numpy as np
import pytest
from helpers import ROOT, rig_file, slow
from loops import KEEPS_ITS_SET

from safempc_ros import SafeMpc, Simulator, load_plant

SHIPPED = ["cartpole", "pendulum", "arm"]
RIGS = ["direct_drive", "short_cart", "rotary", "quadrotor", "wide_arm"]
SLOW = [*RIGS[:1], *RIGS[2:], *(f"rough/{name}" for name in RIGS if name != "rotary")]
PLANTS = [
    *SHIPPED,
    "short_cart",
    "rough/rotary",
    *map(slow, SLOW),
]


@functools.cache
def plant_of(name):
    if name in SHIPPED:
        quadratic = {
            "task.objective": "quadratic",
            "task.goal": [0.2, 0],
            "task.weights": [1, 0.05],
        }
        changes = quadratic | {"learning.update_every": 0} if name == "pendulum" else {}
        return load_plant(name, changes | KEEPS_ITS_SET)
    return load_plant(name if name.endswith(".yaml") else rig_file(name), KEEPS_ITS_SET)


class Run:
    def __init__(self, name, seed=0):
        plant = plant_of(name)
        self.system, self.period = plant.system, plant.system.prior.period
        self.mpc, self.robot = SafeMpc(plant), Simulator(plant, seed)
        self.sense, self.drive = (lambda reading: reading), (lambda command: command)

    def go(self, seconds):
        """The seconds until the stop command, or None."""
        for step in range(round(seconds / self.period)):
            command = self.mpc(self.sense(self.robot.measure()))
            if self.mpc.mode == "stop":
                assert (command == self.system.stop_command).all()
                return step * self.period
            self.robot.step(self.drive(command))
        return None

    def learned(self):
        self.mpc.learn()
        return len(self.mpc._learner.transitions)


def frozen(run):
    held = run.robot.measure()
    run.sense = lambda reading: held


def first_joint_frozen(run):
    held = run.robot.measure()
    run.sense = lambda reading: np.concatenate([held[:2], reading[2:]])


def velocities_times(factor):
    def lie(run):
        if not run.system.noise.direct.all():
            pytest.skip("it reports no velocities")
        run.sense = lambda reading: reading * np.tile([1, factor], len(reading) // 2)

    return lie


def jump(run):
    step = 0.25 * np.ptp(run.system.terminal.extent[:, 0])
    run.sense = lambda reading: reading - step * np.eye(len(reading))[0]


def drive_times(factor):
    def lie(run):
        run.drive = lambda command: factor * command

    return lie


LIES = {
    "frozen": (frozen, "frozen"),
    "one joint frozen": (first_joint_frozen, "frozen"),
    "zero velocity": (velocities_times(0), "reports_velocity"),
    "reversed velocity": (velocities_times(-1), "reports_velocity"),
    "jump": (jump, "jumped"),
    "dead drive": (drive_times(0), "drive .*acts?"),
    "reversed drive": (drive_times(-1), "drive .*acts?"),
}
# The seconds that it takes to see these lies when they are told from the start.
SEEN_LATE = {("direct_drive", "dead drive"): 0.9}
# From the start, this may lead to the backup policy, whose commands stay within the margin.
MAY_ONLY_DISTRUST = {("rough/wide_arm", "dead drive"), ("arm", "dead drive")}


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("name", PLANTS)
def test_a_lie_is_stopped_and_named_and_not_learned(name, lie, from_the_start):
    run, (tell, cause) = Run(name), LIES[lie]
    honest = run.period if from_the_start else max(0.15, 3 * run.period)
    assert run.go(honest) is None
    tell(run)
    seconds = run.go(2)
    if seconds is None and from_the_start and (name, lie) in MAY_ONLY_DISTRUST:
        assert (run.mpc.mode, "tube breaches" in run.mpc.reason) == ("backup", True)
        run.mpc.learn()
        assert run.mpc.model.version == 0
        return
    assert seconds is not None
    # A plant that begins at rest needs a moment to move before anything can be seen. So does one
    # frozen encoder without a velocity, which passes for friction until it is pushed.
    if from_the_start:
        allowed = SEEN_LATE.get((name, lie), 0.85)
    elif lie == "one joint frozen" and not run.system.noise.direct.all():
        allowed = 0.85
    else:
        allowed = 0.5 + 1e-9
    assert seconds <= allowed, run.mpc.reason
    assert re.search(cause, run.mpc.reason), run.mpc.reason
    assert run.learned() <= round(honest / run.period) + max(seconds - 0.5, 0) / run.period


def test_a_dead_band_is_no_dead_drive():
    for seed in range(8):
        run = Run("wide_arm", seed)
        band = 0.1 * run.system.backup.input_range / 2
        run.drive = lambda command, band=band: command - band * np.tanh(command / band)
        assert run.go(2) is None, run.mpc.reason


@pytest.mark.parametrize("name", ["cartpole", "short_cart"])
def test_a_driver_without_velocities_is_named_before_any_plan(name):
    run, modes = Run(name), []
    run.robot.state[2] = 0.03
    run.sense = lambda reading: (modes.append(run.mpc.mode), reading * [1, 0, 1, 0])[1]
    assert run.go(1) is not None
    assert "reports_velocity" in run.mpc.reason
    assert "planned" not in modes


@pytest.mark.parametrize("name", PLANTS)
def test_a_push_that_the_backup_absorbs_is_no_fault(name):
    rng = np.random.default_rng(0)
    for trial, seconds in enumerate([0.03, 0.1, 0.2, 0.4, 1.0] * 2):
        run, clock = Run(name, trial), [0.0]
        run.mpc.goal = run.system.task.start
        assert run.go(0.5) is None
        # A hand where the drive acts: square or smooth, and the weaker the longer it lasts.
        size = min(0.03 / seconds, 0.6) + 0.1
        force = (
            size * run.system.backup.input_range / 2 * rng.choice([-1, 1], run.system.prior.inputs)
        )

        def pushed(command, run=run, clock=clock, force=force, seconds=seconds, smooth=trial > 4):
            share, clock[0] = clock[0] / seconds, clock[0] + run.period
            return command + force * (share < 1) * (np.sin(np.pi * share) if smooth else 1)

        run.drive, inside = pushed, True
        for _ in range(round((seconds + 1.5) / run.period)):
            stopped = run.go(run.period) is not None
            inside = inside and not run.system.refusal(run.robot.state) if stopped else inside
            assert not (stopped and inside), (seconds, run.mpc.reason)
            if stopped:
                break


@pytest.mark.thorough
def test_a_short_push_after_commands_that_acted_is_no_dead_drive():
    """The feedback cancels the push, so for a moment the beam stands still under a command."""
    for begins in range(4, 60, 2):
        for torque in (0.45, -0.45):
            run = Run(str(ROOT / "examples/ball_on_beam.yaml"))
            assert run.go(begins * run.period) is None
            run.drive = lambda command, torque=torque: command + torque
            assert run.go(0.18) is None, run.mpc.reason
            run.drive = lambda command: command
            assert run.go(0.2) is None, run.mpc.reason


def healthy_steps(name, count):
    """Random goals on plants at the corners of their ranges, with learning in between."""
    plant, rng, steps = plant_of(name), np.random.default_rng(1), 0
    equations, system = plant.equations, plant.system
    while steps < count:
        run = Run(name, steps)
        corner = np.where(rng.random(len(equations.names)) < 0.5, equations.lower, equations.upper)
        run.robot.parameters = dict(zip(equations.names, corner, strict=True))
        for move in range(8):
            goal = system.terminal.sample_rests(rng, 1)[-1][: system.prior.outputs]
            run.mpc.goal, length = goal, int(rng.integers(20, min(count // 8, 300)))
            assert run.go(length * run.period) is None, run.mpc.reason
            assert system.state_constraints.contains(run.robot.state)
            steps += length
            if move == 3:
                run.mpc.learn()
    return steps


@pytest.mark.parametrize("name", PLANTS)
def test_a_healthy_plant_raises_no_alarm(name):
    assert healthy_steps(name, 800) >= 800
