"""The backup policy that a plant file describes."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from ..core.arrays import Array
from ..core.design.candidate import accelerations
from ..core.model.family import Family
from ..core.riccati import solve_riccati
from ..core.safety.backup import Backup, lqr_gain
from ..errors import InputError
from .equations import Equations, rest_input
from .variables import Document, Variables, matrix, require_inside, vector

# An integrator's step may be this multiple of the fastest time constant.
_STIFFNESS = 1.2


def anchor_of(document: Document, equations: Equations) -> Array:
    """The setpoint beside the input that holds the typical plant there."""
    names, section = Variables(document), document["backup"]
    states, inputs = names.constraints(document)
    setpoint = vector(section["setpoint"], names.states, "backup.setpoint")
    require_inside(states, setpoint, "backup.setpoint:")
    rest = rest_input(equations.member((equations.lower + equations.upper) / 2), setpoint)
    if section["input"] is not None:
        rest = vector(section["input"], names.inputs, "backup.input")
    require_inside(inputs, rest, "backup.input: the input that holds the setpoint")
    return np.concatenate([setpoint, rest])


def longest_substep(family: Family, anchor: Array) -> float:
    """An integrator's step that suits the fastest declared plant."""
    dynamics = family.dynamics
    pair = np.concatenate([anchor[family.held[: dynamics.continuous]], anchor[dynamics.outputs :]])
    with np.errstate(all="ignore"):
        slopes = np.array(
            [
                dynamics.derivative(np.append(pair, each))[1]
                for each in family.corners(np.random.default_rng(0))
            ]
        )
    if not np.isfinite(slopes).all():
        raise InputError(
            "dynamics.parameters: the equations or their slopes are not finite at the backup "
            "setpoint. Look for a range that ends at a division by 0, or for a root of 0"
        )
    fastest = np.abs(np.linalg.eigvals(slopes[:, :, : dynamics.continuous])).max()
    return float(np.clip(_STIFFNESS / (fastest + 1e-9), dynamics.period / 1000, dynamics.substep))


def _decoupling_gain(a: Array, b: Array, weights: Array, penalised: Array) -> Array:
    """The LQR gain for a cost of s' diag(weights) s + |penalised z|^2."""
    cost, size = penalised.T @ penalised, len(a)
    q, r, cross = cost[:size, :size] + np.diag(weights), cost[size:, size:], cost[:size, size:]
    # A change of input variable removes the cross term.
    coupled = np.linalg.solve(r, cross.T)
    rest = q - cross @ coupled
    value = solve_riccati(a - b @ coupled, b, (rest + rest.T) / 2, r)
    return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + cross.T)


def _gain(section: Document, names: Variables, a: Array, b: Array, changes: Array) -> Array:
    (size, m), n = b.shape, len(names.states)
    penalty = "acceleration_weights" if section["acceleration_weights"] else "input_weights"
    if penalty != "input_weights" and (section["input_weights"] or 2 * m != n):
        raise InputError(
            "backup.acceleration_weights: only where every joint is driven, and in place of "
            "input_weights"
        )
    weighted = [section[key] is not None for key in ("state_weights", penalty)]
    if section["gain"] is not None and not any(weighted):
        key, columns = "backup.gain", size if len(section["gain"][0]) == size else n
        gain = np.pad(matrix(section["gain"], m, columns, key), ((0, 0), (0, size - columns)))
    elif section["gain"] is None and all(weighted):
        key = "backup.state_weights"
        weights = np.pad(vector(section["state_weights"], names.states, key), (0, size - n))
        penalties = vector(section[penalty], names.inputs, f"backup.{penalty}", np.nan)
        try:
            if penalty == "input_weights":
                gain = lqr_gain(a, b, weights, penalties)
            else:
                gain = _decoupling_gain(a, b, weights, np.sqrt(penalties)[:, None] * changes)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise InputError(f"{key}: no LQR gain stabilises this plant ({error})") from None
    else:
        raise InputError("backup: give either gain, or state_weights and input_weights")
    radius = np.abs(np.linalg.eigvals(a + b @ gain)).max()
    if not radius < 1 - 1e-9:
        raise InputError(
            f"{key}: does not stabilise the plant; a closed-loop pole has size {radius:.4g}. "
            "The convention is u = +gain (x - setpoint)"
        )
    return gain


def lqr_weights(section: Document, names: Variables) -> tuple[Array, Array] | None:
    """Those on x and on u. None if the policy is no plain LQR."""
    if section["input_weights"] is None:
        return None
    return (
        vector(section["state_weights"], names.states, "backup.state_weights"),
        vector(section["input_weights"], names.inputs, "backup.input_weights"),
    )


def _free_positions(backup: Backup) -> Array:
    """As many positions as rest points have directions to differ in."""
    n, scales = backup.family.dynamics.outputs, backup.dependent
    dynamics, inputs = backup.family.dynamics, backup.rest_input
    at_home = np.concatenate([backup.setpoint[: dynamics.continuous], inputs, backup.family.middle])
    # A position that moves by itself would need a velocity to stand anywhere else.
    if backup.home[1:n:2].any() or dynamics.derivative(at_home)[1][:n:2, :n:2].any():
        return backup.free
    slope = (backup.balance(backup.home, backup.family.middle)[1] * scales)[:, scales > 0]
    moves = null_space(slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300), 1e-9)[
        : n // 2
    ]
    _, triangle, order = qr(moves.T, pivoting=True)
    return np.sort(2 * order[: int((np.abs(triangle.diagonal()) > 1e-6).sum())])


def backup_of(document: Document, family: Family, anchor: Array) -> tuple[Backup, Array]:
    """The policy, designed for the middle of the ranges, and that plant's Jacobian."""
    names, size, origin = Variables(document), family.dynamics.states, anchor[family.held]
    jacobian = family.dynamics.linearise(origin, family.middle).jacobian
    changes = accelerations(family, anchor)
    gain = _gain(document["backup"], names, jacobian[:, :size], jacobian[:, size:], changes)
    limits = names.constraints(document)[1]
    backup = Backup(origin[:size], origin[size:], gain, limits, family, np.zeros(0, dtype=int))
    if document["backup"]["rest_anywhere"] and not document["safe_set"]["given"]:
        backup = replace(backup, free=_free_positions(backup))
    return backup, jacobian
