"""The planning problem that both solvers take, and what they give back.

The variables are offsets c_t from the backup law, u_t = backup(p_t) + c_t, which keeps long
predictions of an unstable plant well conditioned.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Array
from .system import System
from .tube import Start, Tube

# Solvers aim this share of the setpoint's slack inside, so that an inexact answer still certifies.
MARGIN = 1e-3
_FIRST_INPUT_MARGIN = 1e-7


class Request(NamedTuple):
    """One step's problem. `warm` is the previous proposal's, so solvers keep no state."""

    start: Start
    goal: Array
    desired: Array
    warm: Array


class Proposal(NamedTuple):
    """Input sequences for the certifier, best first, with the objective of the first."""

    candidates: tuple[Array, ...]
    warm: Array
    cost: float = float("nan")


class Solver(Protocol):
    """Anything that proposes inputs. Nothing it returns is trusted."""

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""


def cold_start(system: System) -> Array:
    """The warm start of a first step: the backup policy."""
    planner = system.planner
    return np.zeros((planner.safety_horizon + planner.performance_horizon, system.prior.inputs))


@dataclass(frozen=True)
class Layout:
    """The variables of one horizon: safety offsets, unshared performance offsets, a free start."""

    safety: int
    performance: int
    shared: int
    inputs: int
    start: int = 0

    @classmethod
    def of(cls, system: System, horizon: int, free_start: bool = False) -> "Layout":
        """Without a performance trajectory, the objective is taken along the tube's centres."""
        planner, kind = system.planner, system.task.objective
        steps = planner.performance_horizon
        shared = min(planner.shared_inputs, horizon, steps)
        if steps == 0 or kind == "filter":
            steps = shared = 1 if kind in ("exploration", "filter") else horizon
        return cls(horizon, steps, shared, system.prior.inputs, free_start * system.prior.states)

    @property
    def size(self) -> int:
        """The number of variables."""
        return (self.safety + self.performance - self.shared) * self.inputs + self.start

    def performance_column(self, step: int) -> int:
        """The first variable of a performance step."""
        return (step if step < self.shared else self.safety + step - self.shared) * self.inputs

    def margins(self, system: System) -> Array:
        """How far inside each row to aim: input and state rows per step, then terminal rows.

        The input rows of the unshared performance steps come last.
        """
        inputs, states, terminal = (len(rows.limits) for rows in system.relative_constraints)
        count = self.safety * (inputs + states) + terminal if self.safety else 0
        margins = np.full(count + (self.performance - self.shared) * inputs, MARGIN)
        margins[count:] = 0.0
        margins[:inputs] = _FIRST_INPUT_MARGIN
        return margins

    def guess(self, warm: Array, longest: int) -> Array:
        """Variables from a warm start, whose first `longest` rows are safety offsets."""
        tail = warm[longest + self.shared : longest + self.performance]
        return np.concatenate([warm[: self.safety], tail, np.zeros(self.start)], axis=None)

    def remember(self, variables: Array, warm: Array, longest: int) -> Array:
        """The next step's warm start. The way back is kept, the performance inputs move on."""
        offsets = variables[: self.size - self.start].reshape(-1, self.inputs)
        following = np.zeros_like(warm)
        following[: self.safety] = offsets[: self.safety]
        if self.performance > self.shared:
            ahead = np.concatenate([offsets[: self.shared], offsets[self.safety :]])[1:]
            following[longest : longest + len(ahead)] = ahead
            following[longest + len(ahead)] = ahead[-1]
            following[: self.shared] = ahead[: self.shared]
        return following
