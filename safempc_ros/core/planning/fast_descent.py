"""The Python side of `descent.c`."""

import numpy as np

from ..arrays import Array
from ..native.record import Record
from ..safety.tube import Tube
from .descent import CUT_ABOVE, CUTS, PENALTY, SMALL_GAIN, SMALL_STEP, Descent
from .fast_linearisation import CompiledLinearisation
from .problem import Request, Result


class CompiledDescent:
    """Does what `descent` does for a quadratic objective with these per-step `weights`."""

    def __init__(self, at: CompiledLinearisation, descent: Descent, weights: Array) -> None:
        self._at, layout, prior = at, at.layout, at.system.prior
        size, rows = layout.size, len(at.rows)
        self._target, self._limits, self._outcome = np.zeros(prior.size), np.zeros(4), np.zeros(4)
        self._goal, self._desired = self._target[: prior.outputs], self._target[prior.states :]
        self._best, self._answer = np.zeros(size), np.zeros((layout.safety, layout.inputs))
        eye = np.eye(size + 1)
        matrix = np.vstack([np.tile(-eye[-1], (rows + CUTS, 1)), eye[:-1], -eye])
        self._record = Record(
            [rows, descent.iterations, CUTS],
            [
                descent.ranges,
                descent.margins,
                descent.damping,
                weights,
                np.array([PENALTY, SMALL_STEP, SMALL_GAIN, CUT_ABOVE]),
                self._target,
                self._limits,
                at.variables,
                self._best,
                self._answer,
                self._outcome,
                np.zeros((size, size + 1)),
                matrix,
                np.zeros(3 * (size + 1) ** 2),
            ],
        )
        self._minimise = at.library.minimise

    def minimise(
        self, tube: Tube, request: Request, guess: Array, limits: tuple[float, ...]
    ) -> tuple[Result, int]:
        """The result and the evaluations so far. `limits` are those of `descent.c`."""
        self._goal[:], self._desired[:], self._limits[:] = request.goal, request.desired, limits
        self._minimise(*self._at.arguments(tube, request.start, guess), self._record.pointer)
        cost, feasible, bound, evaluations = self._outcome.tolist()
        return Result(
            self._best.copy(), self._answer.copy(), cost, bool(feasible), bool(bound)
        ), int(evaluations)
