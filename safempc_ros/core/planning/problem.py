"""The planning problem that both solvers take, and what they give back.

The variables are offsets c from a feedback law, which keeps long predictions of an unstable plant
well conditioned. On the way back, the law is the backup policy's towards the plan's rest point.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..safety.backup import lqr_gain
from ..safety.sets import Polytope
from ..safety.system import System
from ..safety.tube import Start, Tube

# Solvers aim this share of the setpoint's slack inside, so that an inexact answer still certifies.
MARGIN = 3e-3
FIRST_INPUT_MARGIN = 1e-7
# A tube that comes this near a limit, as a share of the same slack, is held back by it.
NEAR = 0.03
# The way back has at most this many offsets, each held for some steps.
BLOCKS = 4
# A longer performance horizon is cut into stages that hold their input, fewer with many inputs.
_MOST_STAGES, _LEAST_STAGES, _STAGE_VARIABLES = 15, 7, 24


class Warm(NamedTuple):
    """What one step hands to the next, so that solvers keep no state and runs can be replayed.

    Attributes:
        safety: The offsets of the way back, (BLOCKS, inputs).
        ahead: The offsets of the performance trajectory. The first is the next input's.
        position: The free positions of the rest point.
        cursor: Which horizon to try first, counted from the shortest; whose turn it is to challenge
            it, or -1 for all; and whether the last input was held back.
    """

    safety: Array
    ahead: Array
    position: Array
    cursor: Array

    def flat(self) -> Array:
        """All numbers in one row."""
        return np.concatenate(self, axis=None)

    def refill(self, numbers: Array) -> "Warm":
        """The reverse of `flat`, with this one's shapes."""
        a, b = self.safety.size, self.safety.size + self.ahead.size
        safety, ahead = (
            numbers[:a].reshape(self.safety.shape),
            numbers[a:b].reshape(self.ahead.shape),
        )
        return Warm(safety, ahead, numbers[b:-3], numbers[-3:].reshape(3))


class Request(NamedTuple):
    """One step's problem.

    Attributes:
        targets: Per stage, the state s to have after it and the input to apply in it, as a row. One
            more row holds the state for the terminal cost.
    """

    start: Start
    targets: Array
    warm: Warm


class Solution(NamedTuple):
    """Safety inputs for the certifier, or None, with their objective and where to rest."""

    inputs: Array | None
    warm: Warm
    cost: float = float("nan")
    position: Array = np.zeros(0)


class Result(NamedTuple):
    """One horizon's best feasible point, or its last attempt if none was feasible.

    Attributes:
        variables: Where to begin the next time, which may be one step further than `answer`.
        answer: The rest point's position, then the safety inputs.
        near: Whether the tube is near a limit, or the descent did not converge.
    """

    variables: Array
    answer: Array
    cost: float
    feasible: bool
    near: bool = True


class Solver(Protocol):
    """Anything that proposes inputs. Nothing it returns is trusted."""

    def solve(self, tube: Tube, request: Request) -> Solution:
        """Propose inputs for one step."""


def is_near(rows: Array, margins: Array) -> bool:
    """Whether the tube is near a limit, leaving out the first input's, which all horizons share."""
    return bool(((rows + margins)[margins >= MARGIN] > -NEAR).any())


def durations(system: System) -> tuple[int, ...]:
    """The steps in each stage of the performance horizon. Later stages are longer."""
    steps, single = system.planner.performance_horizon, system.planner.shared_inputs + 1
    if steps <= _MOST_STAGES or not system.learning.physics:
        return (1,) * steps
    count = int(np.clip(_STAGE_VARIABLES // system.prior.inputs, _LEAST_STAGES, _MOST_STAGES - 3))
    count, single = min(count, steps - single), min(single, steps)
    ends = np.round((steps - single - count) * np.linspace(0, 1, max(count, 0) + 1) ** 1.8)
    return (1,) * single + tuple(1 + np.diff(ends).astype(int))


@lru_cache(maxsize=64)
def stage_gain(system: System, duration: int) -> Array:
    """A feedback that suits an input which is held for this many steps."""
    backup, size = system.backup, system.prior.states
    if duration == 1:
        return backup.gain
    if backup.drives_every_joint and len(backup.gain) > 1:
        return 0 * backup.gain  # An arm's inertia changes too much for one gain, and it needs none.
    jacobian = system.family.dynamics.linearise(system.origin, system.family.middle).jacobian
    held = np.linalg.matrix_power(
        np.vstack([jacobian, np.eye(len(backup.gain), jacobian.shape[1], size)]), duration
    )
    weights = np.ptp(system.terminal.extent, axis=0) ** -2.0
    return lqr_gain(held[:size, :size], held[:size, size:], weights, 4 * backup.input_range**-2.0)


@lru_cache(maxsize=8)
def state_wishes(system: System) -> Polytope:
    """Where the performance trajectory should stay: in the region, and near the safe set."""
    rows, backup, n = system.relative_constraints[1], system.backup, system.prior.outputs
    if not system.learning.physics:
        return rows.select(np.zeros(len(rows.limits), dtype=bool))
    wide = backup.setpoint + 1.45 * (system.terminal.extent - backup.setpoint)
    box = Polytope.box(wide[0, :n], wide[1, :n], system.state_names).embed(len(backup.setpoint))
    limits = system.state_constraints.embed(len(backup.setpoint))
    box = box.select(
        np.array(
            [
                limits.extreme(row) is None or limits.extreme(row) @ row > limit
                for row, limit in zip(box.normals, box.limits, strict=True)
            ]
        )
    )
    return limits.intersect(box).relative_to(backup.setpoint)


def cold_start(system: System, rest: Array | None = None, longest: bool = True) -> Warm:
    """The backup policy towards a rest point. A short horizon is quicker to be feasible."""
    backup, planner = system.backup, system.planner
    rest = backup.home if rest is None else rest
    stages = durations(system) or (1,) * planner.safety_horizon
    moved, pushed = (
        backup.state_at(rest) - backup.setpoint,
        rest[system.prior.outputs :] - backup.rest_input,
    )
    ahead = np.array([pushed - stage_gain(system, each) @ moved for each in stages])
    cursor = np.array([(len(planner.horizons) - 1) * longest, -1.0 * longest, 1.0 - longest])
    return Warm(np.zeros((BLOCKS, len(pushed))), ahead, rest[backup.free], cursor)


@dataclass(frozen=True)
class Layout:
    """The variables of one program.

    In order: the offsets of the shared steps, of the blocks of the way back, the rest point's
    position, a free start, and the offsets of the other stages of the performance trajectory.
    """

    safety: int
    durations: tuple[int, ...]
    shared: int
    inputs: int
    free: int = 0
    start: int = 0

    @classmethod
    def of(cls, system: System, horizon: int) -> "Layout":
        """Without a performance trajectory, the objective is taken along the tube's centres."""
        stages, kind = durations(system), system.task.objective
        shared = min(system.planner.shared_inputs, horizon, len(stages))
        if not stages or kind == "filter":
            shared = 1 if kind in ("exploration", "filter") else horizon
            stages = (1,) * shared
        return cls(horizon, stages, shared, system.prior.inputs, len(system.backup.free))

    @property
    def performance(self) -> int:
        """The stages of the performance trajectory."""
        return len(self.durations)

    @cached_property
    def blocks(self) -> int:
        """The offsets of the way back."""
        return min(self.safety - self.shared, BLOCKS)

    @cached_property
    def position(self) -> slice:
        """Where the rest point's position is."""
        first = (self.shared + self.blocks) * self.inputs
        return slice(first, first + self.free)

    @cached_property
    def branch(self) -> int:
        """How many variables the tube depends on. They come first."""
        return self.position.stop + self.start

    @cached_property
    def size(self) -> int:
        """The number of variables."""
        return self.branch + (self.performance - self.shared) * self.inputs

    def safety_column(self, step: int) -> int:
        """The first variable of a step of the tube."""
        later = step - self.shared
        block = later * self.blocks // (self.safety - self.shared) if later >= 0 else later
        return (self.shared + block) * self.inputs

    def performance_column(self, stage: int) -> int:
        """The first variable of a performance stage."""
        later = stage - self.shared
        return self.branch + later * self.inputs if later >= 0 else stage * self.inputs

    @property
    def first_wish(self) -> int:
        """The first stage whose state is steered. Earlier ones are the tube's business."""
        return max(self.shared, 1)

    def soft_rows(self, system: System) -> int:
        """How many rows are wishes for the performance trajectory's states. They come last."""
        return (self.performance - self.first_wish) * len(state_wishes(system).limits)

    def margins(self, system: System) -> Array:
        """How far inside each row to aim: input and state rows per step, then terminal rows.

        Then come the wishes, with no margin: the inputs of the unshared stages, and their states.
        """
        inputs, states, terminal = (len(rows.limits) for rows in system.relative_constraints)
        hard = np.full(self.safety * (inputs + states) + terminal if self.safety else 0, MARGIN)
        hard[:inputs] = FIRST_INPUT_MARGIN
        return np.pad(hard, (0, (self.performance - self.shared) * inputs + self.soft_rows(system)))

    def ranges(self, system: System) -> Array:
        """The natural size of each variable."""
        inputs, width = system.backup.input_range, np.ptp(system.terminal.extent, axis=0)
        parts = [
            np.tile(inputs, self.shared + self.blocks),
            width[system.backup.free[: self.free]] / 2,
        ]
        return np.concatenate(
            [*parts, width[: self.start] / 4, np.tile(inputs, self.performance - self.shared)]
        )

    def guess(self, warm: Warm) -> Array:
        """Variables from a warm start."""
        shared, later = warm.ahead[: self.shared], warm.ahead[self.shared : self.performance]
        parts = shared, warm.safety[: self.blocks], warm.position[: self.free], later
        return np.concatenate(parts, axis=None)

    def store(self, variables: Array, warm: Warm) -> None:
        """The reverse of `guess`."""
        m, first = self.inputs, self.shared * self.inputs
        warm.ahead[: self.performance] = np.append(
            variables[:first], variables[self.branch :]
        ).reshape(-1, m)
        warm.safety[: self.blocks] = variables[first : self.position.start].reshape(-1, m)
        warm.position[: self.free] = variables[self.position]
