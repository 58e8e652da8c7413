"""The plants that a plant file allows."""

from dataclasses import dataclass

import numpy as np

from ....core.arrays import Array
from ....plants.loader import Plant
from .forces import KINDS, NUMBERS, SHARES, forces_at, pushed_joints

# Friction in motion may be this share of that at rest.
_SLIDING = 0.75
_CORNER_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Truth:
    """A plant, or a row of them: its parameters, friction and lag per input, and bias per state.

    `forces` has the numbers of each of `pushed_joints`, one after the other.
    """

    parameters: Array
    breakaway: Array
    sliding: Array
    lag: Array
    bias: Array
    forces: Array

    def named(self, plant: Plant) -> dict[str, float]:
        """One plant's values, without the flaws that it does not have."""
        values = dict(zip(plant.equations.names, self.parameters.tolist(), strict=True))
        for kind in ("breakaway", "sliding", "lag", "bias"):
            names = plant.system.state_names if kind == "bias" else plant.system.input_names
            pairs = zip(names, getattr(self, kind).tolist(), strict=True)
            values |= {f"{name} {kind}": value for name, value in pairs if value}
        for joint, own in zip(pushed_joints(plant), self.forces.reshape(-1, NUMBERS), strict=True):
            name = plant.system.state_names[2 * joint]
            kinds = zip((*KINDS, "frequency", "phase"), own.tolist(), strict=True)
            values |= {f"{name} {kind}": value for kind, value in kinds if value}
        return values


def between(lower: Array, upper: Array, shares: Array) -> Array:
    """Each value at its share of the way through its range."""
    return np.asarray(lower + (upper - lower) * shares)


def draw_shares(plant: Plant, rng: np.random.Generator, count: int, corners: float) -> Array:
    """Rows for `truth_at`. With the chance `corners`, each value is at an end of its range."""
    prior = plant.system.prior
    flaws = 3 * prior.inputs + prior.outputs + SHARES * len(pushed_joints(plant))
    shares = rng.random((count, len(plant.equations.names) + flaws))
    return np.where(rng.random((count, 1)) < corners, np.round(shares), shares)


def truth_at(plant: Plant, shares: Array) -> Truth:
    """The plant whose values lie at these shares of their ranges, or one for each row."""
    joints, equations = plant.settings.document["joints"], plant.equations
    friction, lags = (
        np.array([joint[key] or (0.0, 0.0) for joint in joints if joint["input"]]).T
        for key in ("dry_friction", "lag")
    )
    most_bias = np.ravel([(joint["bias"] or 0.0, 0.0) for joint in joints])
    ends = np.cumsum([len(equations.names), *3 * [plant.system.prior.inputs], len(most_bias)])
    parameters, at_rest, sliding, lag, bias, forces = np.split(shares, ends, axis=-1)
    breakaway = between(friction[0], friction[1], at_rest)
    return Truth(
        between(equations.lower, equations.upper, parameters),
        breakaway,
        between(np.maximum(friction[0], _SLIDING * breakaway), breakaway, sliding),
        between(lags[0], lags[1], lag),
        between(-most_bias, most_bias, bias),
        forces_at(forces),
    )


def draw_truth(plant: Plant, rng: np.random.Generator, corners: float = _CORNER_SHARE) -> Truth:
    """One plant. By default half of them are corners."""
    return truth_at(plant, draw_shares(plant, rng, 1, corners)[0])
