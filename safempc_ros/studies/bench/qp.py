"""Our active-set solver beside DAQP, on the quadratic programs of real steps.

Each is timed inside its C, on rows that are already formed. In a step ours never forms them.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import daqp
import numpy as np

from ...core import planning
from ...core.arrays import Array
from ...core.native import build
from ...core.native.record import pointer
from ...core.planning import subproblem
from ...core.planning.objectives import task_objective
from ...core.planning.sqp import SqpSolver
from .problems import Problem, requests

_REPEATS = 5
_UNBOUNDED = 1e29


def _library() -> ctypes.CDLL | None:
    files = (
        Path(build.__file__).with_name("algebra.c"),
        Path(planning.__file__).with_name("fast") / "active_set.c",
        Path(__file__).with_name("dense_qp.c"),
    )
    source = "\n".join(path.read_text() for path in files)
    return build.load(source, lambda: source)


def _programs(problems: list[Problem]) -> list[Any]:
    """The calls to DAQP that the readable solver makes in these steps."""
    solver_for = cache(lambda system: SqpSolver(system, task_objective(system), readable=True))
    with mock.patch.object(subproblem, "daqp", wraps=daqp) as listener:
        for tube, request in requests(problems):
            solver_for(tube.system).solve(tube, request)
    return list(listener.solve.call_args_list)


def _ours(
    library: ctypes.CDLL, hessian: Array, gradient: Array, slopes: Array, upper: Array, lower: Array
) -> tuple[float, Array]:
    size, found = len(gradient), np.zeros(len(gradient))
    rows, limits = np.vstack([np.eye(size), slopes]), np.concatenate([upper, -lower])
    rows = np.vstack([rows, -rows])[limits < _UNBOUNDED]
    arrays = hessian.copy(), gradient, rows, limits[limits < _UNBOUNDED], found
    library.time_dense.restype = ctypes.c_double
    return library.time_dense(size, len(rows), *map(pointer, arrays)), found


def beside_daqp(problems: list[Problem]) -> dict[str, float]:
    """Microseconds per program, as the best of a few repeats. Empty without a compiler."""
    if (library := _library()) is None:
        return {}
    rows = []
    for given, options in _programs(problems):
        ours, theirs = [], []
        for _ in range(_REPEATS):
            seconds, found = _ours(library, *given)
            solution, _, _, report = daqp.solve(*given, **options)
            ours.append(seconds)
            theirs.append(report["setup_time"] + report["solve_time"])
        rows.append((1e6 * min(ours), 1e6 * min(theirs), np.abs(found - solution).max()))
    own, other, differences = np.transpose(rows)
    return {
        "programs": len(rows),
        "ours_us_median": float(np.median(own)),
        "ours_us_mean": float(own.mean()),
        "daqp_us_median": float(np.median(other)),
        "daqp_us_mean": float(other.mean()),
        "largest_difference": float(differences.max()),
    }
