"""What a first plant file needs and a URDF does not say: ranges, a pose, a goal and weights."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from ..core.arrays import Array
from ..errors import InputError
from .description import Joint
from .dynamics import terms
from .robot import PAYLOAD, ROTOR, Robot

PERIOD = 0.01
# Exporters fill in such efforts and speeds when they know none.
_PLACEHOLDER_EFFORTS, _PLACEHOLDER_SPEED = (1000.0, 1e4, 1e5, 1e6), 100.0
_POSES = 400
# A geared motor's inertia at the joint is up to this many kg m2 per root of a N m of its effort
# limit, and at least this share of that. A slide's is in kilograms, by the same rule.
_ROTOR, _LEAST_ROTOR = 0.06, 0.2
# Viscous friction at the speed limit, and dry friction, take up to these shares of the effort.
_VISCOUS, _DRY = 0.05, 0.02
# The URDF's own friction is taken to be right to within this factor.
_FRICTION_DOUBT = 1.25
# The payload takes up to this share of the effort that gravity leaves, and of the moving mass.
_PAYLOAD_EFFORT, _PAYLOAD_MASS = 0.3, 0.1
MASS_DOUBT = 0.05
# The backup policy's natural frequency, in radians per second. A joint gets less than the most if
# its motor could not brake from its speed limit at this share of that rate.
_BANDWIDTHS, _BRAKING = (9.0, 14.0), 0.5
# Moves to a goal gain this multiple of the speed limit per second, and are followed this stiffly.
_PACE, _TRACKING = 2.5, 35.0
# The goal is this far from the start in each driven joint, or this share of its travel.
_REACH, _REACH_SHARE = 0.6, 0.3
# The start leaves this share of each effort limit unused, if any pose does.
_SPARE = 0.4


class Limits(NamedTuple):
    """Per joint. A position without limits has infinite ends, and a passive joint no effort."""

    lower: Array
    upper: Array
    speed: Array
    effort: Array


def variable(joint: str) -> str:
    """The name of a joint's position in a plant file."""
    plain = "".join(c if c.isascii() and c.isalnum() else "_" for c in joint)[-56:]
    return plain if plain[0].isalpha() else f"q{plain}"


def limits_of(
    joints: Sequence[Joint], passive: Sequence[str], given: Mapping[str, Sequence[float]]
) -> Limits:
    """The URDF's limits, or the `constraints.bounds` that were given in their place."""
    rows, faults = [], []
    for joint in joints:
        name, turns, driven = (
            variable(joint.name),
            joint.kind == "continuous",
            joint.name not in passive,
        )
        travel = (-math.inf, math.inf) if turns else np.nan_to_num([joint.lower, joint.upper])
        lower, upper = given.get(name, travel)
        speed, effort = (
            min(-given[key][0], given[key][1]) if key in given else own
            for key, own in ((f"{name}_rate", joint.velocity), (f"{name}_effort", joint.effort))
        )
        doubts = {
            name: (not lower < upper, f"a travel from {lower:g} to {upper:g}"),
            f"{name}_rate": (
                not 0 < speed < (math.inf if f"{name}_rate" in given else _PLACEHOLDER_SPEED),
                f"a speed limit of {speed:g}",
            ),
            f"{name}_effort": (
                driven
                and (
                    not 0 < effort < math.inf
                    or (effort in _PLACEHOLDER_EFFORTS and f"{name}_effort" not in given)
                ),
                f"an effort limit of {effort:g} (if it has no motor, use --passive {joint.name})",
            ),
        }
        faults += [
            f"\n  joint '{joint.name}' has {fact.replace('of nan', 'that is missing')}: "
            f"--set 'constraints.bounds.{key}=[LOWEST, HIGHEST]'"
            for key, (wrong, fact) in doubts.items()
            if wrong
        ]
        rows.append((lower, upper, speed, effort if driven else 0.0))
    if faults:
        raise InputError("some limits cannot be right. Give the real ones:" + "".join(faults))
    return Limits(*np.array(rows, dtype=float).T)


class Guesses:
    """Each attribute is an array with an entry, or a range, per joint.

    Attributes:
        payload: The heaviest payload.
        heaviest: The largest effort that gravity takes anywhere, with no payload.
    """

    def __init__(self, robot: Robot, limits: Limits) -> None:
        self._robot, self._limits, self.driven = robot, limits, limits.effort > 0
        joints = [robot.description.joints[name] for name in robot.names]
        self.rotor = np.outer(_ROTOR * np.sqrt(limits.effort), [_LEAST_ROTOR, 1.0])
        damping, friction = np.abs([(joint.damping, joint.friction) for joint in joints]).T
        most = np.maximum(_FRICTION_DOUBT * damping, _VISCOUS * limits.effort / limits.speed)
        self.viscous = np.column_stack([damping / _FRICTION_DOUBT, most])
        self.dry = np.maximum(_FRICTION_DOUBT * friction, _DRY * limits.effort) * self.driven

        q, mass = ca.SX.sym("q", len(joints)), ca.SX.sym("mass")
        rotors = {
            f"{n}_{ROTOR}": r for n, r in zip(robot.names, self.rotor.mean(axis=1), strict=True)
        }
        matrix, held = terms(robot, q, 0 * q, {PAYLOAD: mass, **rotors})
        self._statics = ca.Function("statics", [q, mass], [held, ca.diag(matrix)])
        self._centre = np.nan_to_num(
            [(a + b) / 2 for a, b in zip(*np.array(limits[:2]).tolist(), strict=True)],
            posinf=0,
            neginf=0,
        )
        self._half = np.minimum((limits.upper - limits.lower) / 2, np.pi)
        shares = np.random.default_rng(0).uniform(-1, 1, (_POSES, len(joints)))
        self._poses = self._centre + self._half * shares
        empty, loaded = (self._statics(self._poses.T, each)[0].full() for each in (0.0, 1.0))
        self.heaviest, per_kilogram = np.abs(empty).max(axis=1), np.abs(loaded - empty).max(axis=1)
        spare = np.maximum(limits.effort - self.heaviest, 0.1 * limits.effort)
        bearable = (_PAYLOAD_EFFORT * spare / (per_kilogram + 1e-12))[self.driven].min()
        self.payload = min(bearable, _PAYLOAD_MASS * sum(body.mass for body in robot.bodies))
        inertia = self._statics(self._poses.T, self.payload)[1].full().max(axis=1)
        braking = (spare - self.payload * per_kilogram) / (_BRAKING * inertia * limits.speed)
        self._bandwidth = np.clip(braking if self.driven.all() else np.inf + braking, *_BANDWIDTHS)
        self.acceleration = _PACE * limits.speed
        self.start = self._start()
        self.goal = self._goal()

    def _holding(self, pose: Array) -> Array:
        return np.asarray(self._statics(pose, self.payload / 2)[0].full().ravel())

    def _balanced(self, pose: Array) -> Array | None:
        """The pose with its passive joints at the nearest equilibrium, if that is within limits."""
        pose, passive = pose.copy(), ~self.driven

        def unbalance(angles: Array) -> Array:
            pose[passive] = angles
            return self._holding(pose)[passive]

        if passive.any():
            found = least_squares(unbalance, pose[passive], xtol=1e-14, ftol=1e-14, gtol=1e-14)
            if np.abs(unbalance(found.x)).max() > 1e-8:
                return None
        return pose if ((self._limits.lower < pose) & (pose < self._limits.upper)).all() else None

    def _strain(self, pose: Array) -> Array:
        return np.abs(self._holding(pose)) / np.where(self.driven, self._limits.effort, np.inf)

    def _start(self) -> Array:
        """The middle of the travel, or else the nearest pose that the motors hold with ease."""
        nearest = self._poses[np.argsort(np.abs(self._poses - self._centre).sum(axis=1))]
        best, least = self._centre, np.inf
        for candidate in (self._centre, *(self._centre + 0.7 * (nearest - self._centre))):
            pose = self._balanced(candidate.round(2))
            if pose is not None and (strain := self._strain(pose).max()) < least:
                best, least = pose, strain
            if least <= 1 - _SPARE:
                break
        if np.isinf(least):
            name = self._robot.names[int(self.driven.argmin())]
            raise InputError(
                f"the passive joint '{name}' is at rest nowhere within its limits. Widen "
                f"constraints.bounds.{variable(name)}, or lock it"
            )
        if least >= 1:
            name = self._robot.names[int(self._strain(best).argmax())]
            raise InputError(
                f"joint '{name}' has an effort limit that cannot hold the arm's weight. Give the "
                f"real one: --set 'constraints.bounds.{variable(name)}_effort=[LOWEST, HIGHEST]'"
            )
        return best

    def _goal(self) -> Array:
        """Each driven joint moves, in the directions that strain the motors least."""
        reach = np.minimum(_REACH, _REACH_SHARE * (self._limits.upper - self._limits.lower))
        signs = np.random.default_rng(0).choice([1, -1], (64, len(reach)))
        poses = [
            self._balanced((self.start + each * reach * self.driven).round(2)) for each in signs
        ]
        return min(
            (pose for pose in poses if pose is not None),
            key=lambda pose: self._strain(pose).max(),
            default=self.start,
        )

    def weights(self) -> tuple[Array, Array]:
        """LQR weights under which each joint alone is critically damped at the bandwidth.

        Those of the inputs are on accelerations if every joint is driven, and else on efforts.
        """
        inertia = self._statics(self.start, self.payload / 2)[1].full().ravel()
        inertia = np.ones_like(inertia) if self.driven.all() else inertia
        states = np.column_stack([np.ones_like(inertia), 2 / self._bandwidth**2]).ravel()
        return states, (inertia * self._bandwidth**2)[self.driven] ** -2.0

    def change_weights(self) -> Array:
        """Weights on each input's change per step, beside 1 on positions, for stiff tracking."""
        inertia = self._statics(self.start, self.payload / 2)[1].full().ravel()
        return np.asarray((inertia[self.driven] * _TRACKING**3 * PERIOD) ** -2.0)
