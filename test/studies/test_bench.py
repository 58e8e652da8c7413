import importlib.util
import os

import pytest
from helpers import OPTIMUM, ROOT, compiled, safempc

from safempc_ros import Simulation
from safempc_ros.studies.bench import peer
from safempc_ros.studies.bench.problems import record_episode
from safempc_ros.studies.bench.qp import beside_daqp


@pytest.mark.slow
def test_the_benchmark_reports_its_figures():
    result = safempc("bench", "--quick")
    assert {"sqp_ms_median", "sqp_ms_p99", "ipopt_ms_median"} <= set(result.headline)
    assert 0 < result.headline["points"] <= 150
    assert result.headline["objective_gap_max"] < 0.05
    assert all(row["deployed"] for row in result.training)
    assert result.headline["sqp_certified"] >= result.headline["ipopt_certified"] - 0.01
    assert [row["states"] for row in result.scaling["states"]] == [2, 4]


def test_it_times_each_plant_in_a_folder(tmp_path):
    text = (ROOT / "config/cartpole.yaml").read_text()
    keeps_its_set = text.replace("safe_set:", "safe_set:\n  follows_model: false")
    (tmp_path / "mine.yaml").write_text(keeps_its_set)
    (row,) = safempc("bench", "--quick", "--rigs", tmp_path).rigs
    assert (row["rig"], row["states"]) == ("cartpole", 4)
    assert row["sqp_certified"] > 0.9


@compiled
def test_both_qp_solvers_give_the_same_answers(cartpole):
    result = beside_daqp(record_episode(Simulation(cartpole))[::10])
    assert result["programs"] >= 5
    assert result["largest_difference"] < 1e-6


def test_without_acados_it_says_so():
    result = safempc("bench", "--peers", env=os.environ | {"ACADOS_SOURCE_DIR": ""})
    assert result.status == 2
    assert "needs your own acados" in result.error


@pytest.mark.skipif(not importlib.util.find_spec("acados_template"), reason="no acados")
def test_the_peer_does_the_task(cartpole):
    peer.require_acados()
    result = peer.beside_acados(cartpole, record_episode(Simulation(cartpole)))
    assert (result["acados_violations"], result["acados_solved"]) == (0, 1)
    assert result["acados_closed_loop_cost"] < 1.1 * OPTIMUM
