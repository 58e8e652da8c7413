"""The reference solver: the paper's whole nonlinear program for each horizon, through Ipopt.

It takes its values from the same evaluation as the default solver, and none of its derivatives:
these are central differences.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..safety.system import System
from ..safety.tube import Tube
from .horizons import search_horizons
from .objectives import Objective
from .problem import Layout, Request, Result, Solution, Warm, is_near
from .sqp import Program, solution

_DIFFERENCE = 1e-6
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 80,
    "tol": 1e-3,
    "constr_viol_tol": 1e-4,
    "acceptable_tol": 1e-2,
    "acceptable_iter": 3,
    "acceptable_constr_viol_tol": 1e-4,
    "mu_strategy": "adaptive",
    "mu_init": 1e-2,
    "bound_relax_factor": 0.0,
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 20,
    "expect_infeasible_problem": "yes",
}


class _Callback(ca.Callback):
    """A function of a column, computed in Python. `jacobian` is another of these."""

    def __init__(
        self, compute: Callable[[Array], Array], shapes: list[tuple[int, int]], jacobian: Any = None
    ) -> None:
        ca.Callback.__init__(self)
        self._compute, self._shapes, self._jacobian = compute, shapes, jacobian
        self.construct("values" if jacobian else "jac_values", {})

    def get_n_in(self) -> int:
        return len(self._shapes) - 1

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shapes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shapes[-1])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        np.frombuffer(results[0])[:] = self._compute(np.frombuffer(arguments[0])).ravel()
        return 0

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(
        self, name: str, inputs: list[str], outputs: list[str], options: dict[str, Any]
    ) -> ca.Function:
        symbols = [
            ca.MX.sym(each, *shape) for each, shape in zip(inputs, self._shapes, strict=True)
        ]
        return ca.Function(name, symbols, [self._jacobian(symbols[0])], inputs, outputs)


class _Nonlinear:
    """One layout. Ipopt's variables are in shares of their ranges, and soft wishes are left out."""

    def __init__(self, program: Program) -> None:
        self._program, sub = program, program.sub
        self._ranges, self._margins = (
            sub.ranges,
            sub.margins[: len(sub.margins) - sub.soft],
        )
        size, count, self._slopes = len(self._ranges), 1 + len(self._margins), (b"", np.zeros(0))
        self._callbacks = [_Callback(self._differences, [(size, 1), (count, size)])]
        self._callbacks.append(_Callback(self._values, [(size, 1), (count, 1)], self._callbacks[0]))
        x = ca.MX.sym("x", size)
        values = self._callbacks[1](x)
        quiet = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        self._solver = ca.nlpsol(
            "nlp", "ipopt", {"x": x, "f": values[0], "g": values[1:]}, quiet | {"ipopt": _OPTIONS}
        )

    def _values(self, scaled: Array) -> Array:
        point = self._program.evaluate(self._tube, self._request, scaled * self._ranges)
        return np.append(point.cost, point.rows[: len(self._margins)])

    def _differences(self, scaled: Array) -> Array:
        if self._slopes[0] != scaled.tobytes():
            steps = _DIFFERENCE * np.eye(len(scaled))
            changes = [self._values(scaled + step) - self._values(scaled - step) for step in steps]
            self._slopes = scaled.tobytes(), np.array(changes) / (2 * _DIFFERENCE)
        return self._slopes[1]

    def minimise(self, tube: Tube, request: Request, guess: Array) -> Result:
        self._program.reserve_for(tube)
        self._tube, self._request, self._slopes = tube, request, (b"", np.zeros(0))
        variables = (
            self._solver(
                x0=guess / self._ranges,
                ubg=-self._margins - self._program.sub.reserves[: len(self._margins)] / 2,
            )["x"]
            .full()
            .ravel()
            * self._ranges
        )
        point, margins = (
            self._program.evaluate(tube, request, variables),
            self._program.sub.margins,
        )
        feasible = bool((point.rows[margins > 0] <= 0).all())
        return Result(variables, point.answer, point.cost, feasible, is_near(point.rows, margins))


class IpoptSolver:
    """Solves each horizon to convergence, warm-started."""

    def __init__(self, system: System, objective: Objective) -> None:
        self._system, layouts = (
            system,
            [Layout.of(system, each) for each in reversed(system.planner.horizons)],
        )
        self._programs = {
            layout: _Nonlinear(Program(system, layout, objective)) for layout in layouts
        }

    def solve(self, tube: Tube, request: Request) -> Solution:
        """Propose inputs for one step."""

        def one(layout: Layout, guess: Array, to_beat: float) -> Result:
            return self._programs[layout].minimise(tube, request, guess)

        warm = Warm(*(part.copy() for part in request.warm))
        above = 0.0 if self._system.task.objective == "filter" else np.inf
        with np.errstate(all="ignore"):
            return solution(
                self._system, search_horizons(list(self._programs), one, warm, above), warm
            )
