import json

import numpy as np
import pytest
from helpers import safempc

from safempc_ros.core.planning.objectives import task_objective
from safempc_ros.core.planning.planner import Planner
from safempc_ros.core.safety.certifier import Proposal, certify
from safempc_ros.core.safety.estimator import known_from
from safempc_ros.core.safety.tube import Tube
from safempc_ros.studies.paper import setups
from safempc_ros.studies.paper.cautious import CautiousMpc
from safempc_ros.studies.paper.runs import sizes
from safempc_ros.studies.paper.static import StaticExplorer


def start_at(system, state):
    return known_from(system, np.array(state, dtype=float), system.backup.rest_input).start


@pytest.mark.slow
def test_the_quick_paper_run_writes_everything_and_resumes(tmp_path):
    first = safempc("paper", "--quick", "--output", tmp_path)
    assert (first.status, first.violations, len(first.tables)) == (0, 0, 6)
    assert {path.name for path in tmp_path.iterdir()} == {
        "data",
        "tables.md",
        "samples.png",
        "information.png",
        "costs.png",
    }
    explored = [json.loads(path.read_text()) for path in tmp_path.glob("data/dynamic/*.json")]
    assert min(run["planned"] / run["steps"] for run in explored) > 0.8
    lost, *kept = sorted(tmp_path.glob("data/ours/*.json"))
    lost.write_text('{"torn')
    times = [path.stat().st_mtime_ns for path in kept]
    assert safempc("paper", "--quick", "--output", tmp_path).tables == first.tables
    assert [path.stat().st_mtime_ns for path in kept] == times


@pytest.mark.thorough
def test_each_tube_holds_the_sampled_states_and_ours_is_the_narrowest():
    tubes = sizes(episodes=2, seed=0)
    assert [tube["outside"] for tube in tubes.values()] == [0, 0, 0]
    assert min(tubes, key=lambda name: tubes[name]["ratio"]) == "tuning_free"


def test_static_exploration_beats_random_certified_choices():
    system, rng = setups.pendulum(setups.FALLING_TORQUE, 1, False).system, np.random.default_rng(0)
    tube = Tube(system, system.initial_model())

    def deviation(plan):
        return np.sqrt(tube.stage(plan.centres[0], plan.inputs[0]).local.variance).sum()

    tries = [
        certify(
            tube,
            start_at(system, rng.uniform([-1, -6], [1, 6])),
            Proposal(rng.uniform(-0.368, 0.368, (1, 1)), np.zeros(0)),
        )
        for _ in range(2000)
    ]
    assert deviation(StaticExplorer(system, 0).choose(tube)) >= 0.98 * max(
        deviation(plan) for plan in tries if plan
    )


def test_the_baselines_chance_constraints_have_the_right_derivatives():
    system = setups.paper_plant(
        "cartpole", setups.SATURATING | {"planner.performance_horizon": 5}
    ).system
    policy, tube = CautiousMpc(system, task_objective(system)), Tube(system, system.initial_model())
    request, at = (
        Planner(system, None).request(tube, start_at(system, [2, 1, 0.1, 0]), system.backup.home),
        np.linspace(-1, 1, 5),
    )
    slopes = [
        (policy.evaluate(tube, request, at + h).rows - policy.evaluate(tube, request, at - h).rows)
        / 2e-6
        for h in 1e-6 * np.eye(5)
    ]
    np.testing.assert_allclose(
        policy.evaluate(tube, request, at).row_slope, np.transpose(slopes), atol=1e-6
    )
