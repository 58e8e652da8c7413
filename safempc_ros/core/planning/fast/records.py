"""The Python side of the C files in this folder. It only lays numbers out."""

from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array
from ...native.record import Record, pointer
from ...safety.fast.records import library_for, rows_record
from ...safety.system import System
from ...safety.tube import Start, Tube
from ..cost_model import GaussNewton
from ..linearisation import Linearisation
from ..problem import Layout, Request, Solution, cold_start, durations, state_wishes

if TYPE_CHECKING:
    from ..sqp import Program, SqpSolver

_SOURCE = "planning/fast/{}.c".format
_GROUP_WORDS = 5


class CompiledLinearisation(Linearisation):
    """A `Linearisation` that one C call fills."""

    def __init__(self, system: System, layout: Layout, with_variance: bool) -> None:
        super().__init__(system, layout, with_variance)
        rows = map(rows_record, (*system.relative_constraints, state_wishes(system)))
        sizes = "safety", "performance", "shared", "blocks", "branch", "size", "first_wish"
        state_rows, more_rows = len(system.region.limits), ((0, 2 * layout.inputs), (0, 0))
        self.record = Record(
            _SOURCE("linearisation"),
            "Problem",
            **{name: getattr(layout, name) for name in sizes},
            **{
                name: getattr(self, name)
                for name in ("gains", "ending", "ending_slope", "rows", "row_slope")
            },
            **dict(zip(("on_input", "on_state", "on_terminal", "on_wish"), rows, strict=True)),
            position=layout.position.start,
            free_start=layout.start > 0,
            with_variance=with_variance,
            tube=Record(_SOURCE("linearisation"), "Trajectory", **vars(self.safety)),
            ahead=Record(_SOURCE("linearisation"), "Trajectory", **vars(self.performance)),
            durations=np.array(layout.durations),
            input_range=system.backup.input_range,
            spreads=np.zeros(len(self.rows)),
            swellings=np.zeros((layout.safety + 1, layout.size)),
            identity=np.eye(state_rows),
            state_slopes=np.zeros((layout.safety, state_rows, layout.size)),
            terminal_normals=np.pad(system.relative_constraints[2].normals.T, more_rows),
            terminal_slope=np.pad(self.ending_slope, more_rows),
            groups=np.zeros(_GROUP_WORDS * (2 * layout.safety + 2 * layout.performance + 1)),
        )

    def update(self, tube: Tube, start: Start, variables: Array) -> None:
        """Fill every array for these variables."""
        if tube.compiled is None:
            return super().update(tube, start, variables)
        begin, given = np.concatenate(start, axis=None), np.array(variables, dtype=float)
        tube.compiled.library.update(
            self.record.pointer, tube.compiled.record.pointer, pointer(begin), pointer(given)
        )


def linearisation(
    system: System, layout: Layout, with_variance: bool, readable: bool = False
) -> Linearisation:
    """The compiled linearisation, or the NumPy one where there is no compiler."""
    read = system.learning.kernel.columns.shape[1]
    compiled = not readable and library_for(system.backup, system.noise, read)
    return (CompiledLinearisation if compiled else Linearisation)(system, layout, with_variance)


def _program(program: "Program") -> Record:
    at, cost, sub, size = program.at, program.cost, program.sub, program.layout.size
    assert isinstance(at, CompiledLinearisation)
    return Record(
        _SOURCE("descent"),
        "Program",
        **vars(sub),
        iterations=program.iterations,
        **vars(cost),
        rows=len(at.rows),
        hard=int((sub.margins > 0).sum()),
        problem=at.record,
        hessian=np.zeros((size, size)),
        work=np.zeros(3 * (size + 2) ** 2),
        variables=np.zeros(size),
        answer=np.zeros(program.layout.free + program.layout.safety * program.layout.inputs),
    )


class CompiledSolver:
    """Does what an `SqpSolver` does, in one call."""

    def __init__(self, system: System, solver: "SqpSolver") -> None:
        warm, prior = cold_start(system), system.prior
        self._programs = [_program(solver.programs[layout]) for layout in solver.layouts]
        self._sizes = len(warm.flat()), len(warm.position), prior.inputs
        start, targets = (
            prior.states * (1 + 2 * prior.states) + prior.inputs,
            (len(warm.ahead) + 1) * prior.size,
        )
        self._given = np.zeros(start + targets + self._sizes[0] + 2)
        self._found = np.zeros(
            sum(self._sizes[:2]) + 3 + system.planner.safety_horizon * prior.inputs
        )
        self._record = Record(
            _SOURCE("horizons"),
            "Solver",
            count=len(self._programs),
            stages=len(warm.ahead),
            single=(durations(system) or (1,) * len(warm.ahead)).count(1),
            exhaustive_above=solver.exhaustive_above,
            leading=_program(solver.leading) if solver.leading else 0,
            programs=np.array([each.pointer.value for each in self._programs]).view(float),
            given=self._given,
            found=self._found,
        )

    @classmethod
    def of(cls, system: System, solver: "SqpSolver") -> "CompiledSolver | None":
        """None without a compiler, or for an objective that is not quadratic."""
        program = solver.programs[solver.layouts[0]]
        suits = isinstance(program.at, CompiledLinearisation) and isinstance(
            program.cost, GaussNewton
        )
        return cls(system, solver) if suits else None

    def solve(
        self, tube: Tube, request: Request, deadline: float, allowance: float
    ) -> tuple[Solution, int]:
        """The solution, and how many evaluations it took."""
        assert tube.compiled is not None
        (size, free, m), (start, targets, warm) = self._sizes, request
        np.concatenate((*start, targets, *warm, (deadline, allowance)), axis=None, out=self._given)
        tube.compiled.library.solve(self._record.pointer, tube.compiled.record.pointer)
        found, first = self._found.copy(), size + 3 + free
        steps, cost, evaluations = found[size : size + 3].tolist()
        inputs = found[first : first + int(steps) * m].reshape(-1, m) if steps else None
        return Solution(inputs, warm.refill(found[:size]), cost, found[size + 3 : first]), int(
            evaluations
        )
