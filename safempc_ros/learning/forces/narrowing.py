"""Cuts off the plants that the data allows for and the plant file does not.

Where a force can stand in for a parameter, the data leaves a long line of plants. Only a stretch of
it has the parameter within its range and the force within its bound.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.model.family import Family
from ...core.model.force import Force
from ...core.model.learned import Physics

# A parameter is loose if its interval is wider than this share of its range.
_LOOSE = 0.5
# At least this share of the line is kept, since a file may be a little wrong.
_LEAST_KEPT = 0.25
_PLACES = np.linspace(-1, 1, 41)


def _force_is_declared(
    family: Family, force: Force, moves: Array, others: Array, beta: float
) -> Array:
    """For each row of moves of the parameters, whose covariance is then `others`."""
    mean, coupling = (force.grid.at_knots(each)[0] for each in (force.mean, force.coupling))
    doubt = beta * (force.deviation + np.sqrt(np.abs((coupling @ others * coupling).sum(axis=-1))))
    moved = mean + np.moveaxis(coupling @ moves.T, -1, 0)
    surely = np.maximum(*((sign * moved - doubt).max(axis=-1).sum(axis=-1) for sign in (-1, 1)))
    bounds = family.radius[family.unknown]
    return np.asarray(((surely <= bounds) | (bounds == 0)).all(axis=1))


def narrowed(family: Family, physics: Physics, force: Force, beta: float) -> tuple[Physics, Force]:
    """With each loose parameter's interval of beta deviations on that stretch, if there is one."""
    for p in range(family.unknown.start):
        deviation = np.sqrt(abs(physics.covariance[p, p]))
        if beta * deviation <= _LOOSE * family.radius[p] or not force.coupling[..., p].any():
            continue
        line = physics.covariance[p] / deviation
        others, moves = physics.covariance - np.outer(line, line), np.outer(beta * _PLACES, line)
        values = physics.mean[p] + moves[:, p]
        declared = (family.lower[p] <= values) & (values <= family.upper[p])
        kept = _PLACES[declared & _force_is_declared(family, force, moves, others, beta)]
        if not len(kept):
            continue
        half = max(min(np.ptp(kept) / 2 + _PLACES[1] - _PLACES[0], 1.0), _LEAST_KEPT)
        shift = beta * line * (kept[0] + kept[-1]) / 2
        covariance = others + half**2 * np.outer(line, line)
        shift[family.forces] = np.maximum(shift, -physics.mean)[family.forces]
        physics = replace(physics, mean=physics.mean + shift, covariance=covariance)
        force = replace(force, mean=force.mean + force.coupling @ shift)
    return physics, force
