"""No state is a dead end: after an alarm, what the backup policy shows leads on."""

import re
from collections import Counter

import numpy as np
import pytest
from cables import PATH, UNDECLARED, cabled, truth_with
from loops import KEEPS_ITS_SET, closed_loop, plant
from machine import Machine

from safempc_ros import InputError, SafeMpc, load_plant
from safempc_ros.cli import main
from safempc_ros.learning import physical
from safempc_ros.loop.quarantine import Quarantine


def released_by(suspects):
    quarantine = Quarantine(period=0.1, holds_back=True)
    released = [
        each for k, suspect in enumerate(suspects, 1) for each in quarantine.add(k, suspect)
    ]
    return released + quarantine.release()


def test_a_push_and_the_moments_before_it_are_not_learned_from():
    assert released_by([False] * 10 + [True, False, True] + [False] * 10) == [
        *range(1, 6),
        *range(14, 24),
    ]


def test_pushes_do_not_add_up_but_a_spell_that_lasts_is_learned_from():
    assert not set(released_by(([True] * 3 + [False] * 7) * 10)) & set(range(1, 100, 10))
    assert released_by([True, False] * 15) == list(range(1, 31))


def episode(mpc, machine, steps, before=lambda: None):
    modes = Counter()
    machine.reset(mpc._system.task.start)
    mpc.reset()
    for _ in range(steps):
        command = mpc(machine.read())
        before()
        machine.step(command)
        modes[mpc.mode] += 1
    return modes


def test_random_knocks_beyond_every_margin_lead_to_a_model_and_the_line_to_add():
    cartpole, rng = plant("cartpole"), np.random.default_rng(0)
    mpc, machine = SafeMpc(cartpole), Machine(cartpole)

    def gust():
        machine._whole[3] += rng.normal(0, 0.1)

    assert episode(mpc, machine, 150, gust)["backup"] > 100
    assert "mostly does not repeat: add `unknown_acceleration: " in mpc.learn()
    assert episode(mpc, machine, 60, gust)["planned"] > 50
    assert machine.violations == 0


def test_noise_that_is_taken_for_no_force_is_named_with_the_line_to_add(monkeypatch):
    monkeypatch.setattr(physical, "with_noise_as_force", lambda fit, *_: fit)
    link, rng = cabled(declared=False, follows=False), np.random.default_rng(0)
    mpc, machine = SafeMpc(link), Machine(link, parameters=truth_with(None))

    def knock():
        # As a force would do that lasts for the period.
        machine._whole[:2] += rng.normal(0, 0.05) * np.array([-link.system.prior.period / 2, 1])

    episode(mpc, machine, 300, knock)
    size = re.search(
        r"link_rate jumps at random by up to (\S+) a step.*`unknown_force", mpc.learn()
    )
    assert size and float(size[1]) == pytest.approx(3 * 0.05, rel=0.2)


def test_without_velocities_a_steady_force_raises_an_alarm_and_is_then_learned():
    joint = UNDECLARED["joints"][0] | {"reports_velocity": False, "resolution": 0.01}
    link = load_plant(PATH, {"joints": [joint], "task.goal": {"link": 1.0}} | KEEPS_ITS_SET)
    mpc, machine = SafeMpc(link), Machine(link, truth_with("spring") | {"spring": 0.6})
    episode(mpc, machine, 100)
    assert mpc.reason == "a lasting force that the plant file lacks: waiting for a validated model"
    assert mpc._controller.monitor.breaches < 3
    verdict = mpc.learn()
    assert "lack a force" in verdict and "frozen" not in verdict
    assert episode(mpc, machine, 100)["planned"] > 90


def test_without_velocities_a_declared_force_leaves_the_estimate_no_worse_than_the_observer():
    joint = {"name": "link", "input": "torque", "unknown_force": 0.25, "reports_velocity": False}
    link = load_plant(PATH, {"joints": [joint], "noise": [1e-5, 0]})
    loop = closed_loop(link, parameters=truth_with("spring"))
    starts = [each.start for each in loop.run(60)]
    assert max(each.noise[1, 1] / each.observed_noise[1, 1] for each in starts) < 1.3**2
    assert max(loop.estimate_norms) <= 1 and loop.planned > 0.95


def test_a_gain_that_is_too_soft_for_a_declared_force_is_stiffened(capsys):
    soft = "backup.state_weights=[0.05, 0.01]"
    assert main(["check", str(PATH), "--set", soft]) == 0
    said = capsys.readouterr().out
    assert "times the weight on where it rests" in said and "left to the backup" not in said


@pytest.mark.slow
def test_a_force_that_no_gain_bears_is_named_with_one_that_would_pass():
    with pytest.raises(InputError, match=r"unknown forces: with \{'link': "):
        load_plant(PATH, {"joints": [UNDECLARED["joints"][0] | {"unknown_force": 2.5}]})


def test_too_little_data_says_what_is_needed():
    assert "Let it run for longer, under the backup policy" in SafeMpc(plant("hoist")).learn()


@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_a_simulator_that_uses_eulers_method_is_tolerated(noise):
    changes = {
        "noise": [noise, 10 * noise],
        "learning.update_every": 0,
        "task": {"weights": [1, 0.05]},
    }
    mpc, state = SafeMpc(load_plant("pendulum", changes | KEEPS_ITS_SET)), np.zeros(2)
    for _ in range(3):
        modes = Counter()
        for step in range(100):
            mpc.goal = [0.15 * np.sign(np.sin(step / 8)), 0]
            torque = mpc(state)[0] + 0.15 * 9.81 * 0.5 * np.sin(state[0]) - 0.02 * state[1]
            state[1] += 0.05 * torque / (0.15 * 0.5**2)
            state[0] += 0.05 * state[1]
            modes[mpc.mode] += 1
        verdict = mpc.learn()
    assert modes["planned"] > 95
    assert "ahead of their velocities, as under Euler's method" in verdict
    assert "late" not in verdict
