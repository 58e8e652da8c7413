"""acados beside us on the cart-pole. It is the user's own installation."""

import ctypes
import importlib.util
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.planning.objectives import cost_to_go
from ...core.planning.problem import durations
from ...core.planning.solvers import make_solver
from ...errors import InputError
from ...plants.loader import Plant
from .problems import Problem, spread, timed_steps, uncertified_episode

# Without a soft limit on the lean, one iteration per step lets the pole fall.
_LEAN, _LEANING = 0.35, 2
# The price of breaking a soft limit: per unit, and per squared unit.
_SLACK_PRICES = 100.0, 1000.0
_FIRST_ITERATIONS, _ROUNDS = 10, 5
# Each is tried, and the fastest one that does the task is the peer.
_QP_SOLVERS = ("FULL_CONDENSING_HPIPM", "PARTIAL_CONDENSING_HPIPM")


def require_acados() -> None:
    """Load its libraries. It is never installed or downloaded from here."""
    advice = "--peers needs your own acados (https://docs.acados.org/installation)"
    if importlib.util.find_spec("acados_template") is None:
        raise InputError(f"{advice}: its Python package acados_template is not installed")
    if not (source := os.environ.get("ACADOS_SOURCE_DIR")):
        raise InputError(f"{advice}: ACADOS_SOURCE_DIR is not set")
    renderer = Path(os.environ.get("TERA_PATH") or Path(source, "bin", "t_renderer"))
    if not renderer.is_file():
        raise InputError(f"{advice}: its template renderer is not at {renderer}")
    try:
        for name in ("blasfeo", "hpipm", "acados"):
            ctypes.CDLL(str(Path(source, "lib", f"lib{name}.so")), ctypes.RTLD_GLOBAL)
    except OSError as error:
        raise InputError(f"{advice}: {error}") from None


def _problem(plant: Plant, qp_solver: str) -> Any:
    """Our task, limits and stages, on the true plant."""
    system, task, n, m = (
        plant.system,
        plant.system.task,
        plant.system.prior.outputs,
        plant.system.prior.inputs,
    )
    ocp, steps = importlib.import_module("acados_template").AcadosOcp(), np.array(durations(system))
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = qp_solver.lower(), ca.SX.sym("x", n), ca.SX.sym("u", m)
    model.f_expl_expr = plant.equations.member(plant.truth).symbolic(ca.vertcat(model.x, model.u))

    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu, cost.Vx_e = np.eye(n + m, n), np.eye(n + m, m, -n), np.eye(n)
    cost.W = np.diag(np.concatenate([task.weights, task.input_weights]))
    cost.W_e = cost_to_go(system)[:n, :n] + np.diag(task.weights)
    cost.W_e = (cost.W_e + cost.W_e.T) / 2
    cost.yref, cost.yref_e = np.concatenate([task.goal, system.backup.rest_input]), task.goal

    lower, upper = system.state_constraints.bounds()
    lower[_LEANING], upper[_LEANING] = -_LEAN, _LEAN
    bounded = np.flatnonzero(np.isfinite(upper - lower))
    limits.x0, limits.idxbu = task.start, np.arange(m)
    limits.lbu, limits.ubu = system.backup.input_bounds
    limits.idxbx, limits.lbx, limits.ubx = bounded, lower[bounded], upper[bounded]
    limits.idxsbx = np.arange(len(bounded))
    cost.zl = cost.zu = np.full(len(bounded), _SLACK_PRICES[0])
    cost.Zl = cost.Zu = np.full(len(bounded), _SLACK_PRICES[1])

    options.N_horizon, options.tf = len(steps), float(steps.sum() * system.prior.period)
    options.time_steps = steps * system.prior.period
    options.cost_scaling = np.append(steps, 1.0)
    options.nlp_solver_type, options.hessian_approx = "SQP_RTI", "GAUSS_NEWTON"
    options.integrator_type, options.sim_method_num_steps = "ERK", 1
    options.qp_solver, options.hpipm_mode, options.qp_solver_warm_start = qp_solver, "SPEED", 1
    options.qp_tol = 1e-4
    return ocp


class Acados:
    """One real-time iteration per call, from a state to an input."""

    def __init__(self, plant: Plant, qp_solver: str, folder: Path) -> None:
        ocp, self.qp_solver = _problem(plant, qp_solver), qp_solver
        ocp.code_export_directory = str(folder / qp_solver)
        self._stages = ocp.solver_options.N_horizon
        self._solver = importlib.import_module("acados_template").AcadosOcpSolver(
            ocp, json_file=str(folder / f"{qp_solver}.json"), verbose=False
        )

    def begin(self, state: Array) -> None:
        """Converge at the start of an episode, as it could before the plant is let go."""
        self._solver.reset()
        for stage in range(self._stages + 1):
            self._solver.set(stage, "x", state)
        for _ in range(_FIRST_ITERATIONS):
            self(state)

    def __call__(self, state: Array) -> Array:
        return np.asarray(self._solver.solve_for_x0(state, False, False))

    def timed_steps(self, problems: list[Problem]) -> Iterator[tuple[float, float, bool]]:
        """Milliseconds for each call and by its own clock, and whether it succeeded."""
        for problem in problems:
            if problem.last is None:
                self.begin(problem.measured)
            began = time.perf_counter()
            self(problem.measured)
            taken = time.perf_counter() - began
            yield 1e3 * taken, 1e3 * self._solver.get_stats("time_tot"), self._solver.status == 0


def _beside(plant: Plant, peer: Acados, problems: list[Problem]) -> dict[str, Any]:
    """They take turns by the episode, so that each runs from a warm cache under the same load."""
    solver, count = make_solver(plant.system), plant.system.task.steps
    ours, theirs = list[float](), list[tuple[float, float, bool]]()
    for first in list(range(0, len(problems), count)) * _ROUNDS:
        ours += [taken for taken, _ in timed_steps(solver, problems[first : first + count])]
        theirs += peer.timed_steps(problems[first : first + count])
    peer.begin(plant.system.task.start)
    (whole, inner, solved), episode = np.transpose(theirs), uncertified_episode(plant, peer)
    return {
        "acados_qp_solver": peer.qp_solver,
        **spread("acados", whole),
        "acados_ms_median_by_its_own_clock": float(np.median(inner)),
        "acados_solved": float(solved.mean()),
        "acados_closed_loop_cost": episode["cost"],
        "acados_violations": episode["violations"],
        "sqp_ms_median_beside_acados": float(np.median(ours)),
        "sqp_over_acados": float(np.median(ours) / np.median(whole)),
    }


def beside_acados(plant: Plant, problems: list[Problem]) -> dict[str, Any]:
    """Both on the same readings, and the peer's own closed loop. Call `require_acados` first."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [_beside(plant, Acados(plant, name, Path(folder)), problems) for name in _QP_SOLVERS]
    best = min(rows, key=lambda row: (row["acados_violations"] > 0, row["acados_ms_median"]))
    return best | {
        "acados_ms_by_qp_solver": {row["acados_qp_solver"]: row["acados_ms_median"] for row in rows}
    }
