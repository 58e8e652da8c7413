"""Chooses a solver by name, and keeps one for each certificate."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..safety.system import System
from ..safety.tube import Tube
from .ipopt import IpoptSolver
from .objectives import Objective, task_objective
from .problem import Request, Solution, Solver
from .sqp import SqpSolver

SOLVERS = ("sqp", "ipopt")
# The declared certificate, the one in force, the newest, and one that is being prepared.
_CERTIFICATES = 4


class Solvers:
    """A solver is laid out for one safe set. This hands each tube to that of its own.

    A `name` replaces that of the system's solver.

    Attributes:
        deadline: As in `SqpSolver`, and so are `allowance` and `evaluations`. Ipopt has none.
    """

    def __init__(self, system: System, objective: Objective, name: str = "") -> None:
        self.deadline, self.allowance, self.evaluations = np.inf, np.inf, 0
        build = IpoptSolver if (name or system.planner.solver) == "ipopt" else SqpSolver
        self.under: Callable[[System], Any] = lru_cache(_CERTIFICATES)(
            partial(build, objective=objective)
        )
        self.under(system)

    def prepare(self, tube: Tube) -> None:
        """Do what a new certificate needs once. Otherwise its first solve does."""
        self.under(tube.system)

    def solve(self, tube: Tube, request: Request) -> Solution:
        """Propose inputs for one step."""
        solver: Solver = self.under(tube.system)
        if not isinstance(solver, SqpSolver):
            return solver.solve(tube, request)
        solver.deadline, solver.allowance = self.deadline, self.allowance
        solution = solver.solve(tube, request)
        self.evaluations = solver.evaluations
        return solution


def make_solver(system: System, objective: Objective | None = None) -> Solvers:
    """The solver that the system names, for its task or for another objective."""
    return Solvers(system, objective or task_objective(system))
