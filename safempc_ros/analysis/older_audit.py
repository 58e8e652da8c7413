"""Checks a recording of an earlier release, whose control loop is no longer here to be run.

What is left is arithmetic on what the bag holds: its tubes, its limits and its backup gain.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.safety.controller import BACKUP, FALLBACK, PLANNED, STOP
from ..core.safety.estimator import Estimate
from ..core.safety.sets import Polytope
from ..core.safety.system import System
from ..loop.recorded import RecordedTube, tube_from
from .audit import TOLERANCE, Finding

LIMITS = (
    "an earlier release made this recording, and its controller is not part of this one. So no "
    "tube is computed again from its inputs, no step is solved again, and the models' calibration "
    "is not judged"
)


class OlderAuditor(ABC):
    """Subclasses know what one release's feedback and safe set were."""

    what_if = False

    def __init__(self, system: System, states: int) -> None:
        self._system, self._states = system, states
        self._tube: RecordedTube | None = None
        self._made_at = 0, 0

    @abstractmethod
    def _backup_input(self, status: Any) -> Array:
        """The backup policy's input."""

    @abstractmethod
    def _feedback(self, status: Any, centre: Array) -> Array:
        """What was added to a plan's input."""

    @abstractmethod
    def _safe_set(self, status: Any) -> Polytope:
        """Where the plan of this tick had to end."""

    def tick(self, status: Any, received: Any) -> Finding:
        """Check one status, given the `Plan` message of its tick."""
        if status.mode == PLANNED:
            self._tube = received and tube_from(received, self._states, self._system.prior.inputs)
            self._made_at = status.run, status.tick
        tube, index = self._tube, status.plan_index
        if status.mode == STOP:
            expected = self._system.stop_command
        elif status.mode == BACKUP:
            expected = self._backup_input(status)
        elif (
            status.mode in (PLANNED, FALLBACK)
            and tube is not None
            and self._made_at == (status.run, status.tick - index)
            and index < len(tube.inputs)
        ):
            expected = tube.inputs[index] + self._feedback(status, tube.centres[index])
        else:
            return Finding()
        fresh = tube if status.mode == PLANNED else None
        problem = self._wrong_input(status, expected)
        if fresh and not problem:
            problem = self._wrong_tube(fresh, self._safe_set(status))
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

    def _wrong_tube(self, tube: RecordedTube, safe_set: Polytope) -> str:
        system, n = self._system, len(self._system.state_names)
        for limits, centres, shapes in (
            (system.input_constraints, tube.inputs, tube.input_shapes),
            (system.state_constraints, tube.centres[1:, :n], tube.shapes[1:, :n, :n]),
            (safe_set, tube.centres[-1:], tube.shapes[-1:]),
        ):
            inside = (limits.excess(centres) + limits.spread(shapes) <= TOLERANCE).all(axis=0)
            if not inside.all():
                return f"its recorded tube breaks '{limits.labels[int(inside.argmin())]}'"
        return ""


class FirstAuditor(OlderAuditor):
    """Format 1 has one setpoint and one gain. `derived` is that part of its settings."""

    def __init__(self, system: System, derived: dict[str, Any]) -> None:
        self._setpoint, self._rest, self._gain = (
            np.array(derived[key], dtype=float) for key in ("setpoint", "rest_input", "gain")
        )
        super().__init__(system, len(self._setpoint))
        normals, limits, labels = derived["safe_set"]
        self._rows = Polytope(np.array(normals), np.array(limits), tuple(labels))

    def _backup_input(self, status: Any) -> Array:
        return np.asarray(self._rest + self._feedback(status, self._setpoint))

    def _feedback(self, status: Any, centre: Array) -> Array:
        return np.asarray(self._gain @ (np.array(status.estimate) - centre))

    def _safe_set(self, status: Any) -> Polytope:
        return self._rows


class SecondAuditor(OlderAuditor):
    """Format 2 has today's backup policy, rest points and observer, but other tubes."""

    def __init__(self, system: System) -> None:
        super().__init__(system, system.prior.states)

    def _observed(self, status: Any) -> Array:
        return Estimate.from_flat(self._system, status.known).observed

    def _backup_input(self, status: Any) -> Array:
        return self._system.backup(self._observed(status), np.array(status.rest))

    def _feedback(self, status: Any, centre: Array) -> Array:
        gain = self._system.tube_gain * (status.mode != PLANNED)
        return np.asarray(gain @ (self._observed(status) - centre))

    def _safe_set(self, status: Any) -> Polytope:
        return self._system.terminal.towards(np.array(status.rest))
