"""The reference solver: the paper's nonlinear program, through CasADi and Ipopt."""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..arrays import TINY, Array
from ..safety.sets import Polytope
from ..safety.system import System
from ..safety.tube import Tube
from .horizons import search_horizons
from .objectives import Objective, Quadratic, step_function
from .problem import Layout, Proposal, Request, Result, is_constrained
from .symbolic import SymbolicModel, shape_function

HESSIANS = ("limited-memory", "exact")
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 60,
    "tol": 1e-3,
    "constr_viol_tol": 1e-4,
    "acceptable_tol": 1e-2,
    "acceptable_iter": 3,
    "acceptable_constr_viol_tol": 1e-4,
    "mu_strategy": "adaptive",
    "mu_init": 1e-2,
    "bound_relax_factor": 0.0,
    "limited_memory_max_history": 20,
    "expect_infeasible_problem": "yes",
}


def _rows(polytope: Polytope, centre: ca.MX, shape: ca.MX | None = None) -> ca.MX:
    normals = ca.DM(polytope.normals)
    spread = 0 if shape is None else ca.sqrt(ca.sum2((normals @ shape) * normals) + TINY)
    return normals @ centre + spread - polytope.limits


def formulate(
    system: System, layout: Layout, objective: Objective, model: SymbolicModel
) -> ca.Function:
    """(variables, parameters) -> (cost, rows, safety inputs), with rows as in `Linearisation`."""
    backup, (on_input, on_state, on_terminal) = system.backup, system.relative_constraints
    n, s, m = system.prior.outputs, system.prior.states, system.prior.inputs
    variables = ca.MX.sym("variables", layout.size)
    sizes = [(s, 1), (s, s), (m, 1), (n, 1), (m, 1)]
    given = [ca.MX.sym(f"given{k}", *size) for k, size in enumerate(sizes)]
    start, noise, before, goal, desired = given

    def law(state: ca.MX, column: int) -> ca.MX:
        return (
            backup.rest_input
            + backup.gain @ (state - backup.setpoint)
            + variables[column : column + m]
        )

    first, later = shape_function(system, True), shape_function(system, False)
    rows, inputs, stages = [], [], []
    state, shape, input_shape = start, noise, ca.MX(m, m)
    for t in range(layout.safety):
        inputs.append(law(state, t * m))
        stage = model.stage(state, inputs[-1])
        shape, input_shape = (later if t else first)(
            shape, noise, inputs[-1] - before, input_shape, *stage[1:], model.bound, model.axes
        )
        state, before = stage.following, inputs[-1]
        stages.append(stage)
        rows += [_rows(on_input, inputs[-1], input_shape), _rows(on_state, state, shape)]
    rows.append(_rows(on_terminal, state, shape))

    step_cost, cost = step_function(objective, n, m), 0
    uses_covariance = step_cost.sparsity_jac(1, 0).nnz() > 0
    mean, covariance = start, ca.MX(s, s)
    for t in range(layout.performance):
        applied = inputs[t] if t < layout.shared else law(mean, layout.performance_column(t))
        stage = stages[t] if t < layout.shared else model.stage(mean, applied)
        mean = stage.following
        if uses_covariance:
            closed = stage.jacobian[:, :s] + stage.jacobian[:, s:] @ backup.gain
            added = ca.diagcat(ca.diag(model.widening**2 * stage.variance), ca.MX(s - n, s - n))
            covariance = closed @ covariance @ closed.T + added
        centre = stages[t].following if t < layout.safety else mean
        cost += objective.discount**t * step_cost(
            mean[:n], covariance[:n, :n], applied, centre[:n], goal, desired
        )
        if t >= layout.shared:
            rows.append(_rows(on_input, applied))
    if isinstance(objective, Quadratic) and objective.terminal is not None:
        offset = mean[:n] - goal
        cost += objective.discount ** (layout.performance - 1) * ca.bilin(
            objective.terminal, offset, offset
        )
    results = [cost, ca.vertcat(*rows), ca.horzcat(*inputs).T]
    return ca.Function(
        "problem", [variables, ca.vertcat(ca.veccat(*given), model.parameters)], results
    )


class IpoptSolver:
    """Solves each horizon to convergence, warm-started and with exact first derivatives."""

    def __init__(self, system: System, objective: Objective, hessian: str = HESSIANS[0]) -> None:
        self._system, self._objective, self._hessian = system, objective, hessian
        self._build(system.learning.max_points)

    def _build(self, capacity: int) -> None:
        system = self._system
        self._model = SymbolicModel(system, capacity)
        self._values = lru_cache(maxsize=1)(self._model.values)
        self._layouts = {horizon: Layout.of(system, horizon) for horizon in system.planner.horizons}
        self._programs = {}
        options = {
            "ipopt": _OPTIONS | {"hessian_approximation": self._hessian},
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        for horizon, layout in self._layouts.items():
            problem = formulate(system, layout, self._objective, self._model)
            x, p = ca.MX.sym("x", layout.size), ca.MX.sym("p", problem.size1_in(1))
            cost, rows, _ = problem.call([x, p], True, False)
            solver = ca.nlpsol("nlp", "ipopt", {"x": x, "p": p, "f": cost, "g": rows}, options)
            self._programs[horizon] = problem, solver, layout.margins(system)

    def parameters(self, tube: Tube, request: Request) -> Array:
        """The second argument of `formulate`'s function."""
        given = [*request.start, request.goal, request.desired]
        return np.concatenate([*given, self._values(tube)], axis=None)

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""
        if len(tube.model.posterior.points) > self._model.capacity:
            self._build(len(tube.model.posterior.points))
        parameters = ca.DM(self.parameters(tube, request))

        def one(layout: Layout, guess: Array, to_beat: float) -> Result:
            problem, solver, margins = self._programs[layout.safety]
            variables = solver(x0=guess, p=parameters, ubg=-margins)["x"]
            cost, rows, inputs = (value.full() for value in problem(variables, parameters))
            feasible = bool((rows[margins > 0] <= 0).all())
            return Result(
                variables.full().ravel(),
                inputs,
                cost.item(),
                feasible,
                is_constrained(rows, margins),
            )

        return search_horizons(
            self._layouts, one, request.warm, self._system.task.objective == "filter"
        )
