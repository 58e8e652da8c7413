"""A vector function stored as plain arithmetic.

A recording carries its plant's equations in this form, so opening one imports nothing.
CasADi's own serialisation is not used because it can name shared libraries to load.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...errors import InputError
from ..arrays import Array

_UNARY: dict[str, Callable[..., Any]] = {
    "neg": np.negative, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "sq": np.square,
    "twice": lambda x: 2 * x, "inv": lambda x: 1 / x, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh,
    "tanh": np.tanh, "fabs": np.abs, "sign": np.sign,
}  # fmt: skip
_BINARY: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power,
    "constpow": np.power, "atan2": np.arctan2, "fmin": np.fmin, "fmax": np.fmax,
}  # fmt: skip
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in _UNARY | _BINARY}
_NAMES = {code: name for name, code in _CODES.items()}


@dataclass(frozen=True)
class Expression:
    """Each step is `[operation, operands...]`. Values are numbered: arguments first, then steps."""

    arguments: int
    steps: list[list[Any]]
    results: list[int]

    def __post_init__(self) -> None:
        if unknown := {step[0] for step in self.steps} - {"const", *_CODES}:
            raise ValueError(f"unknown operations: {unknown}")

    @classmethod
    def trace(cls, argument: ca.SX, result: ca.SX) -> "Expression":
        """Record how a CasADi column follows from a column of symbols."""
        function = ca.Function("traced", [argument], [ca.densify(result)])
        size, steps, results = argument.numel(), list[list[Any]](), [0] * result.numel()
        value_in: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_INPUT:
                value_in[targets[0]] = sources[1]
                continue
            if code == ca.OP_OUTPUT:
                results[targets[1]] = value_in[sources[0]]
                continue
            if code == ca.OP_CONST:
                steps.append(["const", function.instruction_constant(k)])
            elif code in _NAMES:
                steps.append([_NAMES[code], *(value_in[source] for source in sources)])
            else:
                raise InputError(f"unsupported operation; use + - * / ** {', '.join(_UNARY)}")
            value_in[targets[0]] = size + len(steps) - 1
        return cls(size, steps, results)

    def symbolic(self, argument: ca.SX) -> ca.SX:
        """The function of a CasADi column."""
        values = [argument[i] for i in range(self.arguments)]
        for name, *operands in self.steps:
            if name == "const":
                values.append(ca.SX(float(operands[0])))
            else:
                apply = ca.SX.unary if name in _UNARY else ca.SX.binary
                values.append(apply(_CODES[name], *(values[i] for i in operands)))
        return ca.vertcat(*(values[i] for i in self.results))

    def __call__(self, arguments: Iterable[Any]) -> Array:
        """The function of many points at once: one row per argument, one row per result."""
        values = list(arguments)
        for name, *operands in self.steps:
            if name == "const":
                values.append(np.float64(operands[0]))
            else:
                apply = _UNARY.get(name) or _BINARY[name]
                values.append(apply(*(values[i] for i in operands)))
        return np.array(np.broadcast_arrays(values[0], *(values[i] for i in self.results))[1:])


def runge_kutta(rate: Callable[[Any], Any], state: Any, duration: Any, substeps: int) -> Any:
    """Classical fourth-order integration, of NumPy arrays or CasADi symbols."""
    h = duration / substeps
    for _ in range(substeps):
        k1 = rate(state)
        k2 = rate(state + h / 2 * k1)
        k3 = rate(state + h / 2 * k2)
        k4 = rate(state + h * k3)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return state


class Buffered:
    """Calls a CasADi function on NumPy arrays without converting them. Results are flat."""

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(self._results):
            self._buffer.set_res(i, result.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        for slot, argument in zip(self._arguments, arguments, strict=True):
            slot[:] = argument.ravel()
        self._evaluate()
        return [result.copy() for result in self._results]
