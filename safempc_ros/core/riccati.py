"""The discrete algebraic Riccati equation, also where it is badly conditioned."""

import numpy as np
from scipy.linalg import solve_discrete_are

from .arrays import Array

# Each round doubles the horizon, so this many stand for more steps than any plant takes to settle.
_ROUNDS = 60
_SETTLED = 1e-12


def solve_riccati(a: Array, b: Array, q: Array, r: Array) -> Array:
    """The X of X = A' X A - A' X B (R + B' X B)^-1 B' X A + Q, for a positive definite R.

    Raises:
        LinAlgError: The cost is not finite.
    """
    try:
        return np.asarray(solve_discrete_are(a, b, q, r))
    except (np.linalg.LinAlgError, ValueError):
        # SciPy has to sort eigenvalues, and gives up at scattered, harmless values of the matrices.
        return _by_doubling(a, b, q, r)


def _by_doubling(a: Array, b: Array, q: Array, r: Array) -> Array:
    """The cost of 1, 2, 4, ... steps, until it no longer grows."""
    reach, cost, eye = b @ np.linalg.solve(r, b.T), q, np.eye(len(a))
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            coupling = eye + reach @ cost
            closed = np.linalg.solve(coupling, a)
            growth = a.T @ cost @ closed
            reach = reach + a @ np.linalg.solve(coupling, reach) @ a.T
            a, cost = a @ closed, cost + (growth + growth.T) / 2
            if not np.isfinite(cost).all():
                break
            if (np.abs(growth.diagonal()) <= _SETTLED * cost.diagonal()).all():
                return np.asarray(cost)
    raise np.linalg.LinAlgError("the Riccati equation has no finite solution")
