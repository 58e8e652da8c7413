"""Random forces within each joint's declared bound, which the equations lack."""

import casadi as ca
import numpy as np

from ....core.arrays import Array
from ....plants.loader import Plant

#: A force is a weighted sum of these, each of which lies within -1 and 1.
KINDS = ("offset", "spring", "cogging", "drag", "dead band", "gusts")
#: The numbers that make one force: a weight per kind, a frequency and a phase.
NUMBERS = len(KINDS) + 2
#: The shares that they are drawn from: which kind leads, by how much, and the whole size too.
SHARES = NUMBERS + 3
# In radians per half of the joint's travel.
_FREQUENCIES = 2.0, 20.0
# Drag is full at about this share of the safe set's speed.
_DRAG_SPEED = 0.15


def pushed_joints(plant: Plant) -> Array:
    """Those that declare an unknown force."""
    family = plant.system.family
    return np.flatnonzero(family.upper[family.unknown])


def forces_at(shares: Array) -> Array:
    """The numbers of each joint's force. At a corner it is all offset, all gusts, or a mix."""
    shares = shares.reshape(*shares.shape[:-1], shares.shape[-1] // SHARES, SHARES)
    kind, lead, size, frequency, phase = np.moveaxis(shares[..., len(KINDS) :], -1, 0)[..., None]
    leading = np.minimum((kind * len(KINDS)).astype(int), len(KINDS) - 1) == np.arange(len(KINDS))
    weights = 2 * shares[..., : len(KINDS)] - 1
    weights = np.where(leading, 1.0, (1 - lead) * weights)
    weights *= np.sign(size - 0.5) * np.abs(2 * size - 1) ** 0.3
    weights /= np.maximum(np.abs(weights).sum(axis=-1, keepdims=True), 1.0)
    waves = np.interp(frequency, [0, 1], _FREQUENCIES), 2 * np.pi * phase
    return np.concatenate([weights, *waves], axis=-1).reshape(
        *shares.shape[:-2], shares.shape[-2] * NUMBERS
    )


def force_on(
    plant: Plant, joint: int, x: ca.SX, effort: ca.SX, numbers: ca.SX, gust: ca.SX
) -> ca.SX:
    """Its force, or its acceleration if it has no input. `effort` is then 0."""
    system = plant.system
    bound = system.family.upper[system.family.unknown][joint]
    travel, top_speed = np.ptp(system.terminal.extent, axis=0)[2 * joint : 2 * joint + 2] / 2
    place, (frequency, phase) = x[2 * joint] / travel, (numbers[-2], numbers[-1])
    if plant.settings.joints.wraps[joint]:
        place = ca.sin(x[2 * joint]) / min(travel, 1.0)  # The same after a whole turn.
    kinds = ca.vertcat(
        1,
        ca.tanh(2 * place + ca.sin(phase)),
        ca.sin(frequency * place + phase),
        ca.tanh(x[2 * joint + 1] / (_DRAG_SPEED * top_speed)),
        ca.tanh(effort / bound),
        gust,
    )
    return bound * ca.dot(numbers[: len(KINDS)], kinds)
