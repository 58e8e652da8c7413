"""The planning problem that both solvers take, and what they give back.

The variables are offsets c_t from the backup law, u_t = backup(p_t) + c_t, which keeps long
predictions of an unstable plant well conditioned.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..safety.system import System
from ..safety.tube import Start, Tube

# Solvers aim this share of the setpoint's slack inside, so that an inexact answer still certifies.
MARGIN = 3e-3
_FIRST_INPUT_MARGIN = 1e-7
# A tube that comes this near a limit, as a share of the same slack, is held back by it.
NEAR = 0.03


class Warm(NamedTuple):
    """What one step hands to the next, so that solvers keep no state and runs can be replayed.

    Attributes:
        safety: The last offsets of each horizon, (T, T, inputs).
        ahead: The offsets of the performance trajectory. The first is the next input's.
        cursor: The horizon to try first, and +1 or -1 for the neighbour to compare it with.
    """

    safety: Array
    ahead: Array
    cursor: Array

    def flat(self) -> Array:
        """All numbers in one row."""
        return np.concatenate(self, axis=None)

    def cautious(self, shortest: int) -> "Warm":
        """The quickest start to make feasible: the backup policy, at the shortest horizon."""
        return Warm(
            np.zeros_like(self.safety), np.zeros_like(self.ahead), np.array([shortest, 1.0])
        )

    def refill(self, numbers: Array) -> "Warm":
        """The reverse of `flat`, with this one's shapes."""
        a, b = self.safety.size, self.safety.size + self.ahead.size
        return Warm(
            numbers[:a].reshape(self.safety.shape),
            numbers[a:b].reshape(self.ahead.shape),
            numbers[b:].reshape(2),
        )


class Request(NamedTuple):
    """One step's problem."""

    start: Start
    goal: Array
    desired: Array
    warm: Warm


class Proposal(NamedTuple):
    """Safety inputs for the certifier, or None, with their objective."""

    inputs: Array | None
    warm: Warm
    cost: float = float("nan")


class Result(NamedTuple):
    """One horizon's best feasible point, or its last attempt if none was feasible.

    `constrained` is false at an optimum whose tube is well clear of its limits, so that no
    other horizon does better.
    """

    variables: Array
    answer: Array
    cost: float
    feasible: bool
    constrained: bool = True


class Solver(Protocol):
    """Anything that proposes inputs. Nothing it returns is trusted."""

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""


def is_constrained(rows: Array, margins: Array) -> bool:
    """Whether the tube is near a limit, leaving out the first input's, which all horizons share."""
    return bool((rows[margins >= MARGIN] > -NEAR).any())


def cold_start(system: System) -> Warm:
    """The warm start of a first step: the backup policy, at the longest horizon."""
    longest, m = system.planner.safety_horizon, system.prior.inputs
    steps = max(system.planner.performance_horizon, 1)
    return Warm(np.zeros((longest, longest, m)), np.zeros((steps, m)), np.array([longest, -1.0]))


@dataclass(frozen=True)
class Layout:
    """The variables of one horizon: safety offsets, unshared performance offsets, a free start."""

    safety: int
    performance: int
    shared: int
    inputs: int
    start: int = 0

    @classmethod
    def of(cls, system: System, horizon: int) -> "Layout":
        """Without a performance trajectory, the objective is taken along the tube's centres."""
        planner, kind = system.planner, system.task.objective
        steps = planner.performance_horizon
        shared = min(planner.shared_inputs, horizon, steps)
        if steps == 0 or kind == "filter":
            steps = shared = 1 if kind in ("exploration", "filter") else horizon
        return cls(horizon, steps, shared, system.prior.inputs)

    @cached_property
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

    def guess(self, warm: Warm) -> Array:
        """Variables from a warm start."""
        tail, ahead = (
            warm.safety[self.safety - 1, 1 : self.safety],
            warm.ahead[self.shared : self.performance],
        )
        return np.concatenate([warm.ahead[:1], tail, ahead]).ravel()

    def store(self, result: Result, warm: Warm, chosen: bool) -> None:
        """Keep a result's way back in `warm`, and its performance offsets if it is `chosen`."""
        offsets = result.variables[: self.size - self.start].reshape(-1, self.inputs)
        warm.safety[self.safety - 1, : self.safety] = offsets[: self.safety]
        if chosen:
            ahead = np.concatenate([offsets[: self.shared], offsets[self.safety :]])[
                : len(warm.ahead)
            ]
            warm.ahead[: len(ahead)] = ahead
