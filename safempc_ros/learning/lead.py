"""Finds positions that run ahead of their velocities, with no model of the plant."""

import numpy as np

from ..core.arrays import TINY
from ..core.model.learned import Transitions
from ..core.safety.system import System

# A lead counts from this share of a period on. A command that acts in the middle of a step looks
# like one of up to an eighth.
LEAST_LEAD = 0.15
_SURELY = 5.0


def apparent_lead(system: System, data: Transitions) -> float:
    """In periods, or 0 if there is none to speak of.

    A lead moves a position beyond the trapezoid of its velocities, by that share of their change.
    """
    read, period = 2 * np.flatnonzero(system.noise.direct[1::2]), system.prior.period
    before, after = data.point[:, read + 1], data.following[:, read + 1]
    beyond = (data.following[:, read] - data.point[:, read]) / period - (before + after) / 2
    # Each joint counts alike, whatever its unit.
    sizes = np.linalg.norm(after - before, axis=0) + TINY
    change, beyond = ((after - before) / sizes).ravel(), (beyond / sizes).ravel()
    energy = change @ change + TINY
    lead = float(change @ beyond / energy)
    deviation = np.linalg.norm(change * (beyond - lead * change)) / energy
    return lead if abs(lead) > max(LEAST_LEAD, _SURELY * deviation) else 0.0
