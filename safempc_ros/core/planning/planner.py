"""Turns a goal and a solver into proposals, and joins them to the part that decides."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..model.learned import Model
from ..safety import controller
from ..safety.certifier import Proposal
from ..safety.controller import INFEASIBLE, Decision, SolverUnavailableError
from ..safety.system import System
from ..safety.tube import Start, Tube
from .approach import against_friction, approach
from .explain import explain
from .goals import Aim, aim, beyond
from .problem import Request, Solver, Warm, cold_start, durations, stage_gain
from .solvers import Solvers

# A solver's input this near a wish, as a share of the range, is probably short only by its margin.
_CLOSE = 0.02
_MOST_TURNS = 2**30
_AIMS = 8
#: These objectives have no goal.
ROAMING = ("filter", "exploration")
# In shares of the declared travel: a set that misses by no more than another is as good, and one
# for a plant without a goal should reach so far around it.
_AS_NEAR, _ROOM_TO_ROAM = 1e-3, 0.1


def _nearest(options: list[Tube], miss: Callable[[Tube], float]) -> Tube:
    if len(options) == 1:
        return options[0]
    misses = list(map(miss, options))
    return options[next(k for k, each in enumerate(misses) if each <= min(misses) + _AS_NEAR)]


class Planner:
    """Keeps the goal and the warm start. With no solver it proposes nothing.

    Attributes:
        warm: What the next solve starts from; None for the backup policy.
        preview: If set, it gives `Request.targets` at each tick, and the goal is not used.
        path: Rows of positions that span where a preview will lead, if that is known.
    """

    def __init__(self, system: System, solver: Solver | None) -> None:
        self._system, self.solver, self.goal = system, solver, system.task.goal
        self.preview: Callable[[Tube], Array] | None = None
        self._shape = cold_start(system)
        self._steps = durations(system) or (1,) * len(self._shape.ahead)
        self._aimed = lru_cache(_AIMS)(self._aim)
        self.path: Array | None = None
        self.warm: Warm | None = None

    def prepare(self, tube: Tube) -> None:
        """Let the solver get ready for a tube."""
        if isinstance(self.solver, Solvers):
            self.solver.prepare(tube)

    def best_for(self, options: list[Tube], path: Array, room: float = 0.0) -> Tube:
        """The boldest tube whose safe set reaches as near to rows of positions as any does."""
        free = self._system.backup.free // 2
        return _nearest(options, lambda tube: beyond(tube, path[:, free], room))

    def best(self, options: list[Tube], state: Array) -> Tube:
        """The same for where the plant should go."""
        if self.preview and self.path is not None:
            return self.best_for(options, self.path)
        if self._system.task.objective in ROAMING:
            return self.best_for(
                options, state[None, : self._system.prior.outputs : 2], _ROOM_TO_ROAM
            )
        return _nearest(options, lambda tube: self.aim(tube).miss)

    def prefer(self, options: list[Tube], state: Array) -> list[Tube]:
        """The `best` first."""
        best = self.best(options, state)
        return [best, *(each for each in options if each is not best)]

    def bridge(self, proposal: Proposal, start: Start) -> Proposal:
        """A rest point that suits one set may never suit another, so this one is at the start."""
        return proposal._replace(position=start.state[self._system.backup.free])

    def reset(self) -> None:
        """Forget the last plan."""
        self.warm = None

    def restore(self, numbers: Array) -> None:
        """Take a warm start from its `flat` form. Any other numbers mean none."""
        self.warm = self._shape.refill(numbers) if len(numbers) == len(self._shape.flat()) else None
        self._check_warm()

    def _check_warm(self) -> None:
        # The compiled solver takes the cursor as an index.
        if self.warm and not (
            0 <= self.warm.cursor[0] < len(self._system.planner.horizons)
            and -1 <= self.warm.cursor[1] < _MOST_TURNS
        ):
            self.warm = None

    def aim(self, tube: Tube) -> Aim:
        """Where to make for. That takes time only if the goal or the tube is new."""
        return self._aimed(tube, self.goal.tobytes())

    def _aim(self, tube: Tube, goal: bytes) -> Aim:
        nearest = self._system.turns.nearest(np.frombuffer(goal), self._system.backup.home)
        return aim(tube, nearest, len(self._shape.ahead))

    def request(
        self, tube: Tube, start: Start, rest: Array, desired: Array | None = None
    ) -> Request:
        """This tick's problem."""
        system, backup = tube.system, tube.system.backup
        warm = self.warm or cold_start(system, rest)
        targets = self.preview(tube) if self.preview else self.aim(tube).targets
        if self._system.turns.endless:
            targets, warm = self._in_this_turn(start, rest, targets, warm)
        gentle = desired is None and system.task.acceleration is not None
        if gentle and not self.preview:
            targets = approach(system, start.state, targets, self._steps)
        if gentle or (self.preview and backup.drives_every_joint):
            targets = against_friction(system, tube.model, start.state, targets)
        if desired is not None:
            targets, warm = targets.copy(), warm._replace(ahead=warm.ahead.copy())
            targets[:, len(start.state) :] = desired
            warm.ahead[0] = (
                desired - backup.rest_input - backup.gain @ (start.state - backup.setpoint)
            )
        return Request(start, targets, warm)

    def _in_this_turn(
        self, start: Start, rest: Array, targets: Array, warm: Warm
    ) -> tuple[Array, Warm]:
        """Targets the short way round, and a warm start that counts turns as `rest` does."""
        system, backup = self._system, self._system.backup
        targets = targets + (system.turns.nearest(targets[0], start.state) - targets[0])
        before = rest.copy()
        before[backup.free] = warm.position
        change = system.turns.nearest(before, rest) - before
        pushed = [stage_gain(system, each) @ backup.state_at(change) for each in self._steps]
        return targets, warm._replace(
            ahead=warm.ahead - pushed, position=warm.position + change[backup.free]
        )

    def propose(
        self, tube: Tube, start: Start, rest: Array, desired: Array | None
    ) -> list[Proposal]:
        """The solver's answer, after the same with a wish that it comes close to."""
        if self.solver is None:
            raise SolverUnavailableError("no solver")
        backup = self._system.backup
        # A wish far outside the limits would only flatten the cost.
        desired = None if desired is None else np.clip(desired, *backup.input_bounds)
        request = self.request(tube, start, rest, desired)
        try:
            inputs, warm, cost, position = self.solver.solve(tube, request)
        except SolverUnavailableError:
            raise
        except Exception:
            self.warm = None
            raise
        if inputs is None:
            self.warm = cold_start(tube.system, rest, longest=False)
            return []
        self.warm = warm if np.isfinite(cost) else None
        self._check_warm()
        if (
            desired is not None
            and (np.abs(inputs[0] - desired) < _CLOSE * backup.input_range).all()
        ):
            return [
                Proposal(np.vstack([desired, inputs[1:]]), position),
                Proposal(inputs, position),
            ]
        return [Proposal(inputs, position)]


class Controller(controller.Controller):
    """The deciding controller, with a planner around a solver. It overrides no decision."""

    def __init__(
        self,
        system: System,
        solver: Solver | None,
        model: Model | None = None,
        readable: bool = False,
    ) -> None:
        self.planner = Planner(system, solver)
        super().__init__(system, self.planner, model, readable)

    @property
    def goal(self) -> Array:
        """The physical state to reach."""
        return self.planner.goal

    @goal.setter
    def goal(self, state: Array) -> None:
        self.planner.goal = np.array(state, dtype=float)

    @property
    def obstacle(self) -> str:
        """What keeps the plant from the goal. Empty if nothing does."""
        planner = self.planner
        if self.system.task.objective in ROAMING or planner.preview:
            return ""
        return planner.aim(planner.best(self.tubes.options(), self.goal)).obstacle

    def describe(self, decision: Decision) -> str:
        """The decision's reason, with what blocks a plan if none was feasible."""
        if decision.reason != INFEASIBLE:
            return decision.reason
        tube = self.tubes.numbered(decision.asked or 0) or self.tube
        try:
            with np.errstate(all="ignore"):
                return f"{decision.reason}: {explain(tube, decision.start, decision.rest)}"
        except np.linalg.LinAlgError:
            return f"{decision.reason}: the tube is not finite"
