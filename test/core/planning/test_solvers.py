import ctypes
import os

import casadi as ca
import daqp
import numpy as np
import pytest
from helpers import compiled, safempc, start_at
from hypothesis import given
from hypothesis import strategies as st
from safempc_ros.core.planning.symbolic import SymbolicModel
from scipy.linalg import sqrtm

from safempc_ros import Objective, Simulation, load_plant
from safempc_ros.core.native.build import kernel
from safempc_ros.core.planning import objectives
from safempc_ros.core.planning.cost_model import covariances
from safempc_ros.core.planning.ipopt import IpoptSolver, formulate
from safempc_ros.core.planning.linearisation import Linearisation
from safempc_ros.core.planning.problem import Layout, Request, cold_start
from safempc_ros.core.planning.sqp import Program, SqpSolver
from safempc_ros.core.safety.bounds import TUBES
from safempc_ros.studies.bench.problems import record_episode, time_problems

CASES = [
    *(("cartpole", {"planner.tube": tube}) for tube in TUBES),
    ("cartpole", {"task.objective": "saturating", "planner.shared_inputs": 2}),
    ("cartpole", {"planner.performance_horizon": 0}),
    ("pendulum", {"timing.delay": 0.02}),
    ("pendulum", {"timing.delay": 0.05}),
    ("arm", {}),
]


@pytest.fixture(params=CASES, ids=str, scope="module")
def case(request):
    simulation = Simulation(load_plant(*request.param))
    simulation.run(40)
    simulation.retrain()
    system = simulation.system
    objective = objectives.task_objective(system)
    program = Program(system, Layout.of(system, 3), objective)
    start = start_at(system, np.full(system.prior.outputs, 0.02))
    problem = Request(start, system.task.goal, system.backup.rest_input, cold_start(system))
    variables = (
        0.01 * program.ranges * np.random.default_rng(0).standard_normal(program.layout.size)
    )
    return simulation.controller.tube, program, problem, variables, objective


@compiled
def test_the_compiled_derivatives_agree_with_numpy(case):
    tube, program, problem, variables, _ = case
    plain = Linearisation(tube.system, program.layout, True)
    plain.update(tube, problem.start, variables)
    program.at.update(tube, problem.start, variables)
    np.testing.assert_allclose(program.at.rows, plain.rows, 1e-9, 1e-9)
    np.testing.assert_allclose(program.at.row_slope, plain.row_slope, 1e-4, 1e-5)
    np.testing.assert_allclose(
        program.at.performance.path_slope, plain.performance.path_slope, 1e-9, 1e-9
    )


def test_both_solvers_pose_the_same_problem_and_the_derivatives_are_close(case):
    tube, program, problem, variables, objective = case
    model = SymbolicModel(tube.system, 50)
    function = formulate(tube.system, program.layout, objective, model)
    parameters = np.concatenate(
        [*problem.start, problem.goal, problem.desired, model.values(tube)], axis=None
    )

    def values(at):
        return np.concatenate([each.full() for each in function(at, parameters)[:2]], axis=None)

    point = program.evaluate(tube, problem, variables)
    np.testing.assert_allclose([point.cost, *point.rows], values(variables), 1e-6, 1e-6)
    slopes = np.transpose(
        [
            (values(variables + h) - values(variables - h)) / 2e-5
            for h in 1e-5 * np.eye(len(variables))
        ]
    )
    # The fast solver leaves out the model's second derivatives, which only steer its steps.
    assert np.linalg.norm(point.gradient - slopes[0]) < 0.05 * np.linalg.norm(slopes[0])
    assert np.linalg.norm(point.row_slope - slopes[1:]) < 0.1 * np.linalg.norm(slopes[1:])


@compiled
@given(st.integers(0, 2**31), st.integers(1, 20))
def test_the_compiled_quadratic_program_agrees_with_daqp(seed, size):
    rng = np.random.default_rng(seed)
    root, gradient = rng.standard_normal((size, size)), 10 * rng.standard_normal(size)
    hessian, rows = (
        root @ root.T + 1e-3 * np.eye(size),
        np.tile(rng.standard_normal((3 * size, size)), (2, 1)),
    )
    limits, found = np.tile(rng.uniform(0, 1, 3 * size), 2), np.zeros(size)
    arrays = hessian.copy(), gradient, rows, limits, found, np.zeros(2 * size * size)
    assert kernel().solve_quadratic(
        size, len(rows), *(each.ctypes.data_as(ctypes.c_void_p) for each in arrays)
    )
    np.testing.assert_allclose(
        found, daqp.solve(hessian, gradient, rows, limits, primal_tol=1e-9)[0], 1e-6, 1e-6
    )


@pytest.fixture(scope="module")
def problems(cartpole, learned):
    return record_episode(Simulation(cartpole, 2, learned.controller.model))


@compiled
def test_the_compiled_descent_agrees_with_the_python_one(cartpole, problems):
    fast, plain = (
        SqpSolver(cartpole.system, objectives.task_objective(cartpole.system)) for _ in range(2)
    )
    for program in plain.programs.values():
        program.compiled = None
    np.testing.assert_allclose(
        time_problems(fast, problems).cost, time_problems(plain, problems).cost, 1e-5, 1e-7
    )


def test_sqp_is_as_good_as_ipopt(cartpole, problems):
    objective = objectives.task_objective(cartpole.system)
    fast, slow = (
        time_problems(kind(cartpole.system, objective), problems[2:32:3])
        for kind in (SqpSolver, IpoptSolver)
    )
    assert fast.certified.all()
    assert slow.certified.all()
    assert fast.cost.sum() == pytest.approx(slow.cost.sum(), rel=0.02)


def test_without_a_compiler_there_is_a_warning_and_the_same_result(tmp_path, model_file):
    arguments = "sim", "cartpole", "--episodes", 1, "--model", model_file, "--set", "task.steps=15"
    plain = safempc(
        *arguments, env=os.environ | {"CC": "/no/compiler", "SAFEMPC_CACHE": str(tmp_path)}
    )
    assert "no compiled kernel" in plain.text
    np.testing.assert_allclose(
        plain.episodes[0]["inputs"], safempc(*arguments).episodes[0]["inputs"], atol=1e-3
    )


@compiled
@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_every_vector_width_gives_the_same_result(model_file, lanes):
    arguments = "sim", "cartpole", "--episodes", 1, "--model", model_file, "--set", "task.steps=15"
    other = safempc(*arguments, env=os.environ | {"CC": f"cc -DLANES={lanes}"})
    assert "no compiled kernel" not in other.text
    np.testing.assert_allclose(
        other.episodes[0]["inputs"], safempc(*arguments).episodes[0]["inputs"], atol=1e-6
    )


def test_the_saturating_cost_is_the_sampled_expectation():
    rng, weights, mean = (
        np.random.default_rng(0),
        np.array([0.5, 0, 2.0]),
        np.array([1.0, 5.0, -0.3]),
    )
    root, zero = 0.5 * rng.standard_normal((3, 3)), np.zeros(3)
    function = objectives.step_function(objectives.saturating(weights, np.zeros(1), 1.0), 3, 1)
    samples = mean + rng.standard_normal((400_000, 3)) @ root.T
    expected = np.mean(1 - np.exp(-(samples**2) @ weights / 2))
    assert float(function(mean, root @ root.T, 0, zero, zero, 0)) == pytest.approx(
        expected, abs=2e-3
    )


def test_the_trace_of_the_root_is_scipys_and_is_smooth_at_zero():
    symbol, root = ca.SX.sym("S", 3, 3), np.random.default_rng(0).standard_normal((3, 3))
    value = objectives.trace_of_root(symbol)
    function = ca.Function("f", [symbol], [value, ca.gradient(value, symbol)])
    assert float(function(root @ root.T)[0]) == pytest.approx(
        np.trace(sqrtm(root @ root.T)), rel=1e-3
    )
    assert np.isfinite(function(np.zeros((3, 3)))[1].full()).all()


def test_moment_propagation_matches_sampling(cartpole, learned):
    system, tube, rng = cartpole.system, learned.controller.tube, np.random.default_rng(0)
    at = Linearisation(system, Layout(0, 5, 0, 1), True)
    at.update(tube, start_at(system, [0, 0.5, 0.05, 0]), np.zeros(5))
    states = np.tile([0, 0.5, 0.05, 0], (5000, 1))
    for _ in range(5):
        points = np.hstack([states, system.backup.unsaturated(states)])
        mean, variance = tube.model.posterior.predict(system.features(points))
        states = (
            system.prior.predict(points)
            + mean
            + np.sqrt(variance) * rng.standard_normal(mean.shape)
        )
    np.testing.assert_allclose(
        covariances(at.performance, np.ones(4))[-1].diagonal(), states.var(axis=0), rtol=0.1
    )


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_an_objective_from_python_is_followed(solver):
    plant = load_plant("pendulum", {"planner.solver": solver, "task.objective": "quadratic"})
    objective = Objective(lambda step: ca.cosh(5 * (step.mean[0] - 0.15)) + 0.1 * step.mean[1] ** 2)
    episode = Simulation(plant, objective=objective).run(40)
    assert episode.states[-1][0] == pytest.approx(0.15, abs=0.03)
