"""Adds what the joints declare to a plant's equations: bias, lag, filters, friction, forces."""

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.curves import INPUT, KINDS, POSITION, SPEED
from ..core.model.dynamics import LONGEST_SUBSTEP, Dynamics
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


def force_key(joint: Document) -> str:
    """The key that bounds what the equations lack on a joint."""
    return "unknown_force" if joint["input"] else "unknown_acceleration"


def _unknown_bound(joint: Document) -> float:
    own = force_key(joint)
    for key in {"unknown_force", "unknown_acceleration"} - {own}:
        if joint[key] is not None:
            has = "has an" if joint["input"] else "has no"
            raise InputError(f"joints: '{joint['name']}' {has} input, so it takes {own}, not {key}")
    return float(joint[own] or 0.0)


def _reads(dynamics: Dynamics, driven: list[int], lags: dict[int, float]) -> Array:
    """`Family.reads`. `lags` has the time constant of each input that lags."""
    n, c, m, period = dynamics.outputs, dynamics.continuous, dynamics.inputs, dynamics.period
    eye, share = np.eye(dynamics.size), dynamics.switch / period
    reads = np.zeros((n // 2, KINDS, dynamics.size))
    reads[:, POSITION] = eye[:n:2] + period / 2 * eye[1:n:2]
    reads[:, SPEED] = eye[1:n:2]
    efforts = share * eye[c : c + m] + (1 - share) * eye[c + m * dynamics.acting_last :][:m]
    for k, (i, lag) in enumerate(lags.items()):
        left = lag / period * (1 - np.exp(-period / lag))
        efforts[i] += left * (eye[n + k] - efforts[i])
    reads[driven, INPUT] = efforts
    return reads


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
        f"{name} unknown force": (-most, most)
        for name, most in zip(names.states[::2], map(_unknown_bound, joints), strict=True)
    }
    added |= {
        f"{name} dry friction": (-high, high)
        for name, high in zip(names.inputs, frictions[:, 1], strict=True)
    }

    sizes = [n, len(lagged), len(filtered), m]
    sizes += [len(equations.names), len(biased), len(lagged), len(joints), m]
    symbols = [ca.SX.sym(f"part{k}", size) for k, size in enumerate(sizes)]
    x, efforts, speeds, u, declared, biases, constants, unknown, forces = symbols
    true, acting = ca.SX(x), ca.SX(u)
    for i, k in enumerate(biased):
        true[2 * k] -= biases[i]
    for k, i in enumerate(lagged):
        acting[i] = efforts[k]
    rates = [equations.rate.symbolic(ca.vertcat(true, acting + unknown[driven] + forces, declared))]
    for k in set(range(len(joints))) - set(driven):
        rates[0][2 * k + 1] += unknown[k]
    rates += [(u[i] - efforts[k]) / constants[k] for k, i in enumerate(lagged)]
    rates += [
        (x[2 * k + 1] - speeds[i]) / joints[k]["velocity_filter"] for i, k in enumerate(filtered)
    ]
    period, delay = document["period"], document["timing"]["delay"]
    rate = Expression.trace(ca.vertcat(*symbols), ca.vertcat(*rates))
    ranges = np.array(list(added.values()), dtype=float)
    held = [*range(n), *(n + i for i in lagged), *(2 * k + 1 for k in filtered)]
    dynamics, changing = Dynamics(rate, n, m, period, delay, substep), len(joints) + m
    return Family(
        dynamics,
        names=(*equations.names, *added),
        values=np.concatenate([equations.values, ranges.mean(axis=1)]),
        lower=np.concatenate([equations.lower, ranges[:, 0]]),
        upper=np.concatenate([equations.upper, ranges[:, 1]]),
        varies=np.r_[equations.varies > 0, np.arange(len(added)) >= len(added) - changing],
        friction=frictions,
        driven=np.array(driven),
        held=np.array(held + list(range(n, n + m)) * (dynamics.queued + 1)),
        reads=_reads(dynamics, driven, {i: lags[i].mean() for i in lagged}),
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
