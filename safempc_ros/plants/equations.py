"""Turns a plant file's `dynamics` into equations. Only this imports user code."""

import importlib
import runpy
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import logm
from scipy.optimize import least_squares

from ..core.arrays import Array
from ..core.model.expression import Expression
from ..errors import InputError
from ..urdf.plant import urdf_rate
from .slips import call_with_symbols
from .variables import Document, Variables, matrix, vector

MAX_OPERATIONS = 50_000


@dataclass(frozen=True, eq=False)
class Equations:
    """dx/dt = rate(x, u, parameters), with each parameter's value, range and whether it varies."""

    rate: Expression
    names: tuple[str, ...]
    values: Array
    lower: Array
    upper: Array
    varies: Array
    #: For a URDF, what a wrong `gravity_compensated` would add to the inputs, as a function of x.
    mistaken_gravity: Expression | None = None

    def member(self, parameters: Array, linearised_at: Array | None = None) -> Expression:
        """The rate of one plant as a function of (x, u), linearised if a point is given."""
        pair = ca.SX.sym("pair", self.rate.arguments - len(self.names))
        rate = self.rate.symbolic(ca.vertcat(pair, ca.DM(parameters)))
        if linearised_at is not None:
            value, slope = ca.Function("at", [pair], [rate, ca.jacobian(rate, pair)])(linearised_at)
            rate = value + slope @ (pair - linearised_at)
        return Expression.trace(pair, rate)


def _user_rate(name: str, folder: Path, x: ca.SX, u: ca.SX, p: dict[str, ca.SX]) -> ca.SX:
    source, _, attribute = name.rpartition(":")
    try:
        if source.endswith(".py"):
            function = runpy.run_path(str(folder / source))[attribute]
        else:
            function = getattr(importlib.import_module(source), attribute)
        rate = call_with_symbols(function, x, u, p)
        return ca.vec(
            ca.SX(ca.vertcat(*rate) if isinstance(rate, list | tuple | np.ndarray) else rate)
        )
    except InputError as error:
        raise InputError(f"dynamics.function: {name}: {error}") from None
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"dynamics.function: {name} failed with {error!r}") from None


def _continuous(section: Document, n: int, m: int, period: float) -> tuple[Array, Array]:
    a, b = matrix(section["a"], n, n, "dynamics.a"), matrix(section["b"], n, m, "dynamics.b")
    if not section["discrete"]:
        return a, b
    poles = np.linalg.eigvals(a)
    if ((poles.real <= 1e-9) & (np.abs(poles.imag) < 1e-9)).any():
        raise InputError("dynamics.a: not a sampled plant, since an eigenvalue is zero or negative")
    generator = np.real(logm(np.block([[a, b], [np.zeros((m, n)), np.eye(m)]]))) / period
    return generator[:n, :n], generator[:n, n:]


def read_equations(document: Document, folder: Path) -> Equations:
    """The `dynamics` section, traced."""
    section, names, period = document["dynamics"], Variables(document), document["period"]
    n, m, parameters = len(names.states), len(names.inputs), section["parameters"]
    matrices = section["a"] is not None or section["b"] is not None
    if matrices + bool(section["function"]) + bool(section["urdf"]) != 1:
        raise InputError("dynamics: give either function, or a and b, or urdf")
    for key in ("xacro_arguments", "locked", "links", "payload_link", "gravity_compensated"):
        if section[key] and not section["urdf"]:
            raise InputError(f"dynamics.{key}: only for a plant with dynamics.urdf")
    if matrices:
        if parameters:
            raise InputError("dynamics.parameters: only a function has parameters")
        scale = {"value": 1.0, "range": [1 - section["uncertainty"], 1 + section["uncertainty"]]}
        parameters = {"a_scale": scale, "b_scale": scale}
    x, u, p = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p", len(parameters))
    symbols, mistaken = {name: p[k] for k, name in enumerate(parameters)}, None
    if section["function"]:
        rate = _user_rate(section["function"], folder, x, u, symbols)
    elif section["urdf"]:
        rate, added = urdf_rate(document, folder, x, u, symbols)
        mistaken = Expression.trace(x, added)
    else:
        a, b = _continuous(section, n, m, period)
        free = a @ (x - vector(document["backup"]["setpoint"], names.states, "backup.setpoint"))
        forced = b @ (u - vector(document["backup"]["input"], names.inputs, "backup.input"))
        rate = free + forced
        rate[1::2] = (p[0] * free + p[1] * forced)[1::2]
    if rate.numel() != n:
        raise InputError(f"dynamics.function: expected {n} derivatives, got {rate.numel()}")
    try:
        traced = Expression.trace(ca.vertcat(x, u, p), rate)
    except (InputError, RuntimeError) as error:
        raise InputError(f"dynamics.function: {str(error).splitlines()[-1]}") from None
    if len(traced.steps) > MAX_OPERATIONS:
        raise InputError(f"dynamics.function: more than {MAX_OPERATIONS} operations")

    ranges = np.reshape(
        [entry["range"] or [entry["value"]] * 2 for entry in parameters.values()], (-1, 2)
    )
    for name, (low, high) in zip(parameters, ranges, strict=True):
        if low > high:
            raise InputError(f"dynamics.parameters.{name}.range: {low:g} is above {high:g}")
    values = np.array([entry["value"] for entry in parameters.values()])
    varies = np.array([entry.get("varies", False) for entry in parameters.values()], dtype=bool)
    return Equations(
        traced, tuple(parameters), values, ranges[:, 0], ranges[:, 1], varies, mistaken
    )


def rest_input(rate: Expression, setpoint: Array) -> Array:
    """The input at which the setpoint does not move."""
    guess = np.zeros(rate.arguments - len(setpoint))
    with np.errstate(all="ignore"):
        if not np.isfinite(rate([*setpoint, *guess])).all():
            raise InputError("dynamics: not finite at the backup setpoint; check the parameters")
        found = least_squares(lambda u: rate([*setpoint, *u]), guess)
    if np.abs(found.fun).max() > 1e-2:
        raise InputError("backup.setpoint: no input holds the plant at rest there")
    return np.asarray(np.round(found.x, 9) + 0.0)
