import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT
from needs import arm_package

from safempc_ros import InputError

gymnasium = arm_package("gymnasium")


@pytest.fixture
def envs(cartpole):
    from safempc_ros.gym import PlantEnv, SafetyWrapper

    return PlantEnv(cartpole), SafetyWrapper(PlantEnv(cartpole), cartpole)


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_both_pass_gymnasiums_checker(envs):
    from gymnasium.utils.env_checker import check_env

    for env in envs:
        check_env(env, skip_render_check=True)


def test_a_random_agent_breaks_a_limit_only_without_the_filter(envs):
    outcomes = []
    for env in envs:
        env.reset(seed=0)
        env.action_space.seed(0)
        outcomes.append(any(env.step(env.action_space.sample())[2] for _ in range(50)))
    assert outcomes == [True, False]


def test_an_environment_that_would_clip_the_input_is_refused(envs, cartpole):
    narrow = gymnasium.wrappers.RescaleAction(envs[0], -np.ones(1), np.ones(1))
    with pytest.raises(InputError, match="beyond the actions"):
        type(envs[1])(narrow, cartpole)


@pytest.mark.slow
def test_the_example_trains_without_a_violation():
    arm_package("cma")
    command = [sys.executable, ROOT / "examples/gym_agent.py", "2"]
    said = subprocess.check_output(command, text=True, timeout=300)
    without, with_filter = map(int, re.findall(r"(\d+) of 16 episodes", said))
    assert without > with_filter == 0
