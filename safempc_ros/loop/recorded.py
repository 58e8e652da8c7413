"""Reads plans back from messages, live or recorded."""

from typing import Any

import numpy as np

from ..core.safety.certifier import Plan
from ..core.safety.system import System


def plan_from(system: System, received: Any) -> Plan | None:
    """The plan in a `Plan` message, or None if it does not fit the system."""
    s, m = system.prior.states, system.prior.inputs
    steps = len(received.inputs) // m
    shapes = {
        "inputs": (steps, m),
        "centres": (steps + 1, s),
        "shapes": (steps + 1, s, s),
        "input_shapes": (steps, m, m),
        "rest": system.backup.home.shape,
    }
    try:
        parts = {
            name: np.array(getattr(received, name)).reshape(shape) for name, shape in shapes.items()
        }
    except ValueError:
        return None
    return (
        Plan(**parts) if steps and all(np.isfinite(part).all() for part in parts.values()) else None
    )
