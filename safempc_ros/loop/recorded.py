"""Reads plans back from messages, live or recorded."""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.safety.certifier import Plan
from ..core.safety.system import System


class RecordedTube(NamedTuple):
    """The fields that every release's `Plan` message has."""

    inputs: Array
    centres: Array
    shapes: Array
    input_shapes: Array


def tube_from(received: Any, states: int, inputs: int) -> RecordedTube | None:
    """The tube in a `Plan` message, or None if it does not have these sizes."""
    s, m, steps = states, inputs, len(received.inputs) // inputs
    shapes = (steps, m), (steps + 1, s), (steps + 1, s, s), (steps, m, m)
    try:
        parts = [
            np.array(getattr(received, name)).reshape(shape)
            for name, shape in zip(RecordedTube._fields, shapes, strict=True)
        ]
    except ValueError:
        return None
    return RecordedTube(*parts) if steps else None


def plan_from(system: System, received: Any) -> Plan | None:
    """The plan in a `Plan` message, or None if it does not fit the system."""
    tube = tube_from(received, system.prior.states, system.prior.inputs)
    rest = np.array(received.rest)
    if tube is None or rest.shape != system.backup.home.shape:
        return None
    return Plan(*tube, rest) if all(np.isfinite(part).all() for part in (*tube, rest)) else None
