import ctypes
import os
from dataclasses import replace
from functools import cache

import casadi as ca
import daqp
import numpy as np
import pytest
from helpers import ROOT, compiled, safempc, slow, start_at, thorough
from hypothesis import given
from hypothesis import strategies as st
from loops import closed_loop, plant, trained, with_planner
from scipy.linalg import sqrtm
from scipy.optimize import minimize

from safempc_ros import Objective, Simulation, load_plant, save_model
from safempc_ros.core.native.build import load
from safempc_ros.core.planning import objectives
from safempc_ros.core.planning.cost_model import covariances
from safempc_ros.core.planning.descent import minimise_quadratic
from safempc_ros.core.planning.ipopt import IpoptSolver
from safempc_ros.core.planning.linearisation import Linearisation
from safempc_ros.core.planning.planner import Planner
from safempc_ros.core.planning.problem import Layout
from safempc_ros.core.planning.sqp import Program, SqpSolver
from safempc_ros.core.planning.subproblem import Point, Subproblem
from safempc_ros.core.safety.bounds import TUBES
from safempc_ros.core.safety.certifier import Proposal, certify
from safempc_ros.core.safety.tube import Tube

CASES = [
    *(("cartpole", "quadratic", {"tube": tube}) for tube in TUBES),
    ("cartpole", "saturating", {"shared_inputs": 2}),
    ("cartpole", "quadratic", {"performance_horizon": 0}),
    ("cartpole old", "quadratic", {}),
    ("pendulum", "exploration", {}),
    ("rough_link", "quadratic", {}),
    ("late_link", "quadratic", {}),
    ("arm", "quadratic", {}),
    ("bare_arm", "quadratic", {}),
]


@pytest.fixture(params=CASES, ids=str, scope="module")
def case(request):
    name, kind, keys = request.param
    system = with_planner(plant(name.split()[0]).system, **keys)
    system = replace(system, task=replace(system.task, objective=kind))
    tube, layout = Tube(system, trained(name)), Layout.of(system, 3)
    program = Program(system, layout, objectives.task_objective(system))
    start = start_at(system, np.full(system.prior.outputs, 0.02))
    variables = 0.01 * program.sub.ranges * np.random.default_rng(0).standard_normal(layout.size)
    return tube, program, Planner(system, None).request(tube, start, system.backup.home), variables


@compiled
def test_the_compiled_derivatives_agree_with_numpy(case):
    tube, program, problem, variables = case
    plain, fast = Linearisation(tube.system, program.layout, True), program.at
    plain.update(tube, problem.start, variables)
    fast.update(tube, problem.start, variables)
    # NumPy's tube has more segments, and a guard against zero adds 1e-10 for each.
    np.testing.assert_allclose(fast.rows, plain.rows, 1e-9, 1e-8)
    np.testing.assert_allclose(fast.row_slope, plain.row_slope, 1e-4, 1e-5)
    for name in ["path", "path_slope", *["variance", "variance_slope"] * fast.with_variance]:
        found, expected = (getattr(each.performance, name) for each in (fast, plain))
        np.testing.assert_allclose(found, expected, 1e-7, 1e-9)


def test_the_derivatives_are_close_to_finite_differences(case, monkeypatch, request):
    tube, program, problem, variables = case
    if request.node.callspec.params["case"][0] == "arm":
        reason = "a force's doubt is the widest over the tube, but its slope is the centre's"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    # Slopes are rounded off near zero on purpose, and these variables are small.
    for name in ("SMOOTHING", "SMALL_TERM"):
        monkeypatch.setattr(f"safempc_ros.core.planning.linearisation.{name}", 1e-9)
    monkeypatch.setattr(program, "at", Linearisation(tube.system, program.layout, True))

    def values(at):
        point = program.evaluate(tube, problem, at)
        return np.append(point.cost, point.rows)

    steps = 1e-5 * np.eye(len(variables))
    slopes = np.transpose([(values(variables + h) - values(variables - h)) / 2e-5 for h in steps])
    point = program.evaluate(tube, problem, variables)
    # The fast solver leaves out the model's second derivatives, which only steer its steps.
    assert np.linalg.norm(point.gradient - slopes[0]) < 0.05 * np.linalg.norm(slopes[0])
    error = np.linalg.norm(point.row_slope - slopes[1:]) / np.linalg.norm(slopes[1:])
    assert error < 0.1


@compiled
@given(st.integers(0, 2**31), st.integers(1, 20))
def test_the_compiled_quadratic_program_agrees_with_daqp(seed, size):
    rng, core = np.random.default_rng(seed), ROOT / "safempc_ros/core"
    root, gradient = rng.standard_normal((size, size)), 10 * rng.standard_normal(size)
    hessian = root @ root.T + 1e-3 * np.eye(size)
    rows = np.tile(rng.standard_normal((3 * size, size)), (2, 1))
    limits, found = np.tile(rng.uniform(0, 1, 3 * size), 2), np.zeros(size)
    column = ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, column, column)
    def worst_row(_, x, row):
        excess = rows @ x[:size] - limits
        np.ctypeslib.as_array(row, (size,))[:] = rows[excess.argmax()]
        return excess.max()

    names = "native/algebra.c", "planning/fast/active_set.c"
    source = "\n".join((core / name).read_text() for name in names)
    spoiled, work = hessian.copy(), np.zeros(2 * size * size)
    assert load(source, lambda: source).solve_quadratic(
        size, spoiled.ctypes, gradient.ctypes, worst_row, None, found.ctypes, work.ctypes
    )
    np.testing.assert_allclose(
        found, daqp.solve(hessian, gradient, rows, limits, primal_tol=1e-9)[0], 1e-6, 1e-6
    )


class Recorder:
    def __init__(self, solver):
        self.solver, self.problems = solver, []

    def solve(self, tube, request):
        self.problems.append((tube, request))
        return self.solver.solve(tube, request)


@cache
def problems_of(name, objective=None):
    """Each tick's problem, on the way to the goal or under commands that push."""
    loop = closed_loop(plant(name.split()[0]), trained(name), objective, seed=2)
    planner, backup = loop.controller.planner, loop.controller.system.backup
    planner.solver = Recorder(planner.solver)
    for _ in range(36):
        loop.step(backup.input_bounds[1] if objective else None)
    return loop.controller.system, planner.solver.problems


def is_certified(tube, request, found):
    return certify(tube, request.start, Proposal(found.inputs, found.position)) is not None


@compiled
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, None) for name in ("cartpole", "cartpole old", "arm", "rough_link", "late_link")),
        ("hoist", "filter"),
    ],
)
def test_the_compiled_solver_agrees_with_the_readable_one(name, kind):
    system, problems = problems_of(name, kind)
    objective, room = objectives.task_objective(system), 1e-4 * system.backup.input_range.min()
    solvers = [SqpSolver(system, objective, readable) for readable in (False, True)]
    for tube, request in problems[::3]:
        fast, plain = (solver.solve(tube, request) for solver in solvers)
        assert solvers[0].evaluations == solvers[1].evaluations
        assert (fast.inputs is None) == (plain.inputs is None)
        if plain.inputs is not None:
            assert is_certified(tube, request, fast)
            np.testing.assert_allclose(fast.cost, plain.cost, 1e-5, 1e-7)
            np.testing.assert_allclose(fast.inputs, plain.inputs, atol=room)
            np.testing.assert_allclose(fast.warm.flat(), plain.warm.flat(), atol=room)


@pytest.mark.thorough
def test_sqp_is_as_good_as_ipopt():
    """Each solver's first input is priced alike: with the best that SciPy makes of the rest."""
    system, problems = problems_of("cartpole")
    objective, costs = objectives.task_objective(system), []
    solvers = SqpSolver(system, objective), IpoptSolver(system, objective)
    ahead = Program(system, Layout(0, solvers[0].leading.layout.durations, 0, 1), objective)

    def price(tube, request, first):
        offset = first - system.backup.gain @ (request.start.state - system.backup.setpoint)

        def at(later):
            point = ahead.evaluate(tube, request, np.append(offset, later))
            return point.cost, point.gradient[1:]

        def room(later):
            return -ahead.evaluate(tube, request, np.append(offset, later)).rows[2:]

        guess, inside = request.warm.ahead[1:].ravel(), {"type": "ineq", "fun": room}
        return minimize(at, guess, jac=True, method="SLSQP", constraints=inside).fun

    for tube, request in problems[2:32:3]:
        found = [solver.solve(tube, request) for solver in solvers]
        assert all(is_certified(tube, request, each) for each in found)
        costs.append([price(tube, request, each.inputs[0]) for each in found])
    fast, slow = np.sum(costs, axis=0)
    assert fast == pytest.approx(slow, rel=0.02)


SHORT_RUN = "sim", "cartpole", "--episodes", 1, "--set", "task.steps=15", "--model"


@pytest.fixture(scope="module")
def plain_model(tmp_path_factory):
    """Without a safe set of its own, whose search takes minutes under the sanitizers."""
    save_model(trained("cartpole"), path := tmp_path_factory.mktemp("model") / "cartpole.npz")
    return path


@pytest.fixture(scope="module")
def usual_inputs(plain_model):
    return safempc(*SHORT_RUN, plain_model).episodes[0]["inputs"]


@pytest.mark.parametrize(
    "setting", [thorough({"CC": "/no/compiler"}), slow({"SAFEMPC_NATIVE": "0"})], ids=str
)
def test_without_a_compiler_the_result_is_the_same(plain_model, usual_inputs, setting):
    plain = safempc(*SHORT_RUN, plain_model, env=os.environ | setting)
    assert ("no compiled kernel" in plain.text) == ("CC" in setting)
    np.testing.assert_allclose(plain.episodes[0]["inputs"], usual_inputs, atol=1e-3)


@pytest.mark.slow
def test_a_safe_set_is_found_without_a_compiler(tmp_path):
    settings = {"SAFEMPC_NATIVE": "0", "SAFEMPC_CACHE": str(tmp_path)}
    path = plant("hoist").path
    (episode,) = safempc("sim", path, "--episodes", 1, env=os.environ | settings).episodes
    assert (episode["violations"], set(episode["modes"])) == (0, {"planned"})
    assert not list(tmp_path.rglob("*.so"))


@compiled
@pytest.mark.parametrize("lanes", [2, *map(slow, (4, 8))])
def test_every_vector_width_gives_the_same_result(plain_model, usual_inputs, lanes):
    compiler = f"{os.environ.get('CC') or 'cc'} -DLANES={lanes}"
    other = safempc(*SHORT_RUN, plain_model, env=os.environ | {"CC": compiler})
    assert "no compiled kernel" not in other.text
    np.testing.assert_allclose(other.episodes[0]["inputs"], usual_inputs, atol=1e-6)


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
    at = Linearisation(system, Layout(0, (1,) * 5, 0, 1), True)
    at.update(tube, start_at(system, [0, 0.5, 0.05, 0]), np.zeros(5))
    states = np.tile([0, 0.5, 0.05, 0], (5000, 1))
    for _ in range(5):
        points = np.hstack([states, states @ system.backup.gain.T])
        mean, variance = tube.model.posterior.predict(system.features(points))
        errors = mean + tube.model.scale * np.sqrt(variance) * rng.standard_normal(mean.shape)
        states = tube.dynamics.step(points, tube.bound.parameters) + errors @ tube.effect.T
    found = covariances(at.performance, tube)[-1].diagonal()
    np.testing.assert_allclose(found, states.var(axis=0), rtol=0.1)


@pytest.mark.parametrize("solver", ["sqp", slow("ipopt")])
def test_an_objective_from_python_is_followed(solver):
    plant = load_plant("pendulum", {"planner.solver": solver, "task.objective": "quadratic"})
    objective = Objective(lambda step: ca.cosh(5 * (step.mean[0] - 0.15)) + 0.1 * step.mean[1] ** 2)
    episode = Simulation(plant, objective=objective).run(40)
    assert episode.states[-1][0] == pytest.approx(0.15, abs=0.03)


@pytest.mark.parametrize("angle", [0.2, 0.5, 1.0])
def test_the_descent_does_not_swing_around_a_curved_limit(angle):
    """The nearest point of a disc to a far target. Undamped steps overshoot it more each time."""
    target, sub = (
        np.array([3.0, 0]),
        Subproblem.of(np.ones(2), np.full(1, 3e-3), np.zeros(2, bool)),
    )

    def evaluate(x):
        size = np.linalg.norm(x)
        cost = (x - target) @ (x - target) / 2
        return Point(cost, x - target, np.eye(2), np.array([size - 1]), x[None] / size, x)

    start = 0.5 * np.array([np.cos(angle), np.sin(angle)])
    found = minimise_quadratic(sub, evaluate, start, 6)
    assert found.feasible
    assert found.answer == pytest.approx([1, 0], abs=0.1)
