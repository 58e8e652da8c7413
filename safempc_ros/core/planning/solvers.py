"""Chooses a solver by name."""

from ..safety.system import System
from .ipopt import IpoptSolver
from .objectives import Objective, task_objective
from .problem import Solver
from .sqp import SqpSolver

SOLVERS = ("sqp", "ipopt")


def make_solver(system: System, objective: Objective | None = None) -> Solver:
    """The solver that the system names, for its task or for another objective."""
    build = IpoptSolver if system.planner.solver == "ipopt" else SqpSolver
    return build(system, objective or task_objective(system))
