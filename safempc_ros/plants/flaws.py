"""Adds what the joints declare to a plant's equations: bias, lag, a filtered velocity, friction."""

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.dynamics import LONGEST_SUBSTEP, Dynamics, queued_inputs
from ..core.model.expression import Expression
from ..core.model.family import Family
from ..core.safety.sensors import Noise
from ..errors import InputError
from .equations import Equations
from .joints import JointMap
from .variables import Document, Variables, vector


def _span(joint: Document, key: str) -> tuple[float, float]:
    low, high = joint[key] or (0.0, 0.0)
    if low > high:
        raise InputError(f"joints: {key} of '{joint['name']}': {low:g} is above {high:g}")
    if joint[key] and not joint["input"]:
        raise InputError(
            f"joints: {key} of '{joint['name']}' is in the unit of an input, and it has none"
        )
    return low, high


def family_of(document: Document, equations: Equations, substep: float = LONGEST_SUBSTEP) -> Family:
    """All plants that the file declares."""
    joints, names = document["joints"], Variables(document)
    n, m, lagged, filtered = len(names.states), len(names.inputs), names.lagged, names.filtered
    for joint in joints:
        if joint["velocity_filter"] and joint["max_acceleration"]:
            raise InputError(
                f"joints: velocity_filter of '{joint['name']}' is on the driver's velocity, which "
                "max_acceleration replaces; give one of them"
            )
    driven = [k for k, joint in enumerate(joints) if joint["input"]]
    frictions, lags = (
        np.array([_span(each, key) for each in joints])[driven] for key in ("dry_friction", "lag")
    )
    biased = [k for k, joint in enumerate(joints) if joint["bias"]]
    added = {f"{names.states[2 * k]} bias": (-joints[k]["bias"], joints[k]["bias"]) for k in biased}
    added |= {f"{names.inputs[i]} lag": tuple(lags[i]) for i in lagged}
    added |= {
        f"{name} dry friction": (-high, high)
        for name, high in zip(names.inputs, frictions[:, 1], strict=True)
    }

    sizes = n, len(lagged), len(filtered), m, len(equations.names), len(biased), len(lagged), m
    symbols = [ca.SX.sym(f"part{k}", size) for k, size in enumerate(sizes)]
    x, efforts, speeds, u, declared, biases, constants, forces = symbols
    true, acting = ca.SX(x), ca.SX(u)
    for i, k in enumerate(biased):
        true[2 * k] -= biases[i]
    for k, i in enumerate(lagged):
        acting[i] = efforts[k]
    rates = [equations.rate.symbolic(ca.vertcat(true, acting + forces, declared))]
    rates += [(u[i] - efforts[k]) / constants[k] for k, i in enumerate(lagged)]
    rates += [
        (x[2 * k + 1] - speeds[i]) / joints[k]["velocity_filter"] for i, k in enumerate(filtered)
    ]
    period, delay = document["period"], document["timing"]["delay"]
    rate = Expression.trace(ca.vertcat(*symbols), ca.vertcat(*rates))
    ranges = np.array(list(added.values()), dtype=float)
    held = [*range(n), *(n + i for i in lagged), *(2 * k + 1 for k in filtered)]
    return Family(
        Dynamics(rate, n, m, period, delay, substep),
        names=(*equations.names, *added),
        values=np.concatenate([equations.values, ranges.mean(axis=1)]),
        lower=np.concatenate([equations.lower, ranges[:, 0]]),
        upper=np.concatenate([equations.upper, ranges[:, 1]]),
        varies=np.array([*equations.varies, *[False] * (len(added) - m), *[True] * m], dtype=bool),
        friction=frictions,
        driven=np.array(driven),
        held=np.array(held + list(range(n, n + m)) * (queued_inputs(period, delay) + 1)),
    )


def noise_of(document: Document, joints: JointMap) -> Noise:
    """The sensors. A velocity that is not read needs no `noise`."""
    names, n = Variables(document), 2 * len(joints.names)

    def per_state(positions: Array | float, velocities: Array | float) -> Array:
        return np.column_stack(
            [positions + np.zeros(n // 2), velocities + np.zeros(n // 2)]
        ).ravel()

    unread = np.where(joints.estimated | ~joints.reported, 0.0, np.nan)
    deviation = vector(document["noise"], names.states, "noise", per_state(np.nan, unread))
    deviation[1::2] *= joints.reported
    deviation, bias = joints.velocity_error(deviation)
    resolution = per_state(
        np.array([joint["resolution"] or 0.0 for joint in document["joints"]]), 0.0
    )
    bias[1::2] += joints.estimated * resolution[::2] / joints.window
    source = np.where(per_state(1.0, joints.reported) > 0, np.arange(n), -1)
    source[2 * np.array(names.filtered, dtype=int) + 1] = (
        n + len(names.lagged) + np.arange(len(names.filtered))
    )
    return Noise(deviation, bias, resolution, source)


def biases_of(document: Document) -> Array:
    """The largest constant error of each entry of a reading."""
    return np.ravel([[joint["bias"] or 0.0, 0.0] for joint in document["joints"]])
