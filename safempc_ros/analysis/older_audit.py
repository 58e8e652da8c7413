"""Checks a recording of an earlier release, whose control loop is no longer here to be run.

What is left is arithmetic on what the bag holds: its tubes, its limits and its backup gain.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.safety.controller import BACKUP, FALLBACK, PLANNED, STOP
from ..core.safety.sets import Polytope
from ..core.safety.system import System
from .audit import TOLERANCE, Finding

LIMITS = (
    "an earlier release made this recording, and its controller is not part of this one. So no "
    "tube is computed again from its inputs, no step is solved again, and the models' calibration "
    "is not judged"
)


class RecordedTube(NamedTuple):
    """The fields that every release's `Plan` message has."""

    inputs: Array
    centres: Array
    shapes: Array
    input_shapes: Array


class OlderAuditor:
    """`derived` is that part of the settings, as it was recorded."""

    what_if = False

    def __init__(self, system: System, derived: dict[str, Any]) -> None:
        self._system = system
        self._setpoint, self._rest, self._gain = (
            np.array(derived[key], dtype=float) for key in ("setpoint", "rest_input", "gain")
        )
        normals, limits, labels = derived["safe_set"]
        self._safe_set = Polytope(np.array(normals), np.array(limits), tuple(labels))
        self._tube: RecordedTube | None = None
        self._made_at = 0, 0

    def read(self, received: Any) -> RecordedTube | None:
        """The tube in a `Plan` message, or None if it does not fit the plant."""
        m, s = self._gain.shape
        steps = len(received.inputs) // m
        shapes = (steps, m), (steps + 1, s), (steps + 1, s, s), (steps, m, m)
        try:
            parts = [
                np.reshape(getattr(received, name), shape)
                for name, shape in zip(RecordedTube._fields, shapes, strict=True)
            ]
        except ValueError:
            return None
        return RecordedTube(*parts) if steps else None

    def tick(self, status: Any, received: Any) -> Finding:
        """Check one status, given the `Plan` message of its tick."""
        if status.mode == PLANNED:
            self._tube, self._made_at = received and self.read(received), (status.run, status.tick)
        tube, index, state = self._tube, status.plan_index, np.array(status.estimate)
        if status.mode == STOP:
            expected = self._system.stop_command
        elif status.mode == BACKUP:
            expected = self._rest + self._gain @ (state - self._setpoint)
        elif (
            status.mode in (PLANNED, FALLBACK)
            and tube is not None
            and self._made_at == (status.run, status.tick - index)
            and index < len(tube.inputs)
        ):
            expected = tube.inputs[index] + self._gain @ (state - tube.centres[index])
        else:
            return Finding()
        fresh = tube if status.mode == PLANNED else None
        problem = self._wrong_input(status, expected) or (self._wrong_tube(fresh) if fresh else "")
        return Finding(problem, accounted=True, tube=fresh)

    def _wrong_input(self, status: Any, expected: Array) -> str:
        limits = self._system.input_constraints
        if not limits.contains(expected):
            # The law was saturated, so all that is known is that the input lies on a limit.
            if abs(limits.distance(np.array(status.input))) <= TOLERANCE:
                return ""
        elif np.abs(expected - status.input).max() <= TOLERANCE:
            return ""
        return f"the {status.mode} input is {expected.tolist()}, not {status.input.tolist()}"

    def _wrong_tube(self, tube: RecordedTube) -> str:
        system, n = self._system, len(self._system.state_names)
        for limits, centres, shapes in (
            (system.input_constraints, tube.inputs, tube.input_shapes),
            (system.state_constraints, tube.centres[1:, :n], tube.shapes[1:, :n, :n]),
            (self._safe_set, tube.centres[-1:], tube.shapes[-1:]),
        ):
            inside = (limits.excess(centres) + limits.spread(shapes) <= TOLERANCE).all(axis=0)
            if not inside.all():
                return f"its recorded tube breaks '{limits.labels[int(inside.argmin())]}'"
        return ""
