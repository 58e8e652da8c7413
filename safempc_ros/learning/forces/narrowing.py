"""Cuts off the plants that the data allows for and the plant file does not.

Where a force can stand in for a parameter, the data leaves a long line of plants. Only a stretch of
it has the parameter within its range and the force within its bound.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ..unknowns import Belief

# A parameter is loose if its interval is wider than this share of its range.
_LOOSE = 0.5
# At least this share of the line is kept, since a file may be a little wrong.
_LEAST_KEPT = 0.25
_PLACES = np.linspace(-1, 1, 41)


def _force_is_declared(belief: Belief, moves: Array, others: Array, beta: float) -> Array:
    """For each row of moves of the mean, if the covariance is then `others`."""
    family, curves, terms = belief.system.family, belief.curves, belief.terms
    covariance = others[terms, terms]
    factors = curves.grid.at_knots(curves.anchored(covariance))[0]
    doubt = beta * np.sqrt(np.abs((factors @ covariance * factors).sum(axis=-1)))
    mean = curves.grid.at_knots(curves.controls(belief.mean[terms]))[0]
    moved = mean + np.moveaxis(factors @ moves[:, terms].T, -1, 0)
    surely = np.maximum(*((sign * moved - doubt).max(axis=-1).sum(axis=-1) for sign in (-1, 1)))
    bounds = family.radius[family.unknown]
    return np.asarray(((surely <= bounds) | (bounds == 0)).all(axis=1))


def narrowed(belief: Belief, beta: float) -> Belief:
    """With each loose parameter's interval of beta deviations on that stretch, if there is one."""
    family = belief.system.family
    lower, upper = family.lower_in_motion, family.upper
    for p in np.flatnonzero(upper > lower):
        deviation = belief.deviation[p]
        if 2 * beta * deviation <= _LOOSE * (upper[p] - lower[p]):
            continue
        line = belief.covariance[p] / deviation
        others, moves = belief.covariance - np.outer(line, line), np.outer(beta * _PLACES, line)
        values = belief.mean[p] + moves[:, p]
        declared = (lower[p] <= values) & (values <= upper[p])
        bounded = _force_is_declared(belief, moves, others, beta)
        # The tube cuts a parameter to its range by itself, and keeps the corners as it does.
        telling = p >= family.forces.start or not bounded[declared].all()
        if telling and len(kept := _PLACES[declared & bounded]):
            half = np.clip(np.ptp(kept) / 2 + _PLACES[1] - _PLACES[0], _LEAST_KEPT, 1.0)
            mean = belief.mean + beta * line * (kept[0] + kept[-1]) / 2
            belief = replace(belief, mean=mean, covariance=others + half**2 * np.outer(line, line))
    return belief
