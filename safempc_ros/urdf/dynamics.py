"""A robot's equations of motion as plain arithmetic: M(q) a + bias(q, v) = effort.

M comes from the composite rigid body algorithm, and the bias from Newton and Euler's recursion.
Both work in each body's own frame, where most constants are 0 or 1 and cost nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..core.arrays import Array
from .robot import FRICTION, MASS, PAYLOAD, ROTOR, Body, Robot

GRAVITY = 9.81
# Files write a right angle as 1.5708, which is this near.
_ROUNDING = 5e-6
_Z = ca.SX([0, 0, 1])


class _Inertia(NamedTuple):
    """Mass, its first moment, and the rotational inertia about the frame's origin."""

    mass: ca.SX
    moment: ca.SX
    rotational: ca.SX

    def times(self, angular: ca.SX, linear: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The angular and linear momentum of a motion."""
        return (
            self.rotational @ angular + ca.cross(self.moment, linear),
            self.mass * linear - ca.cross(self.moment, angular),
        )

    def plus(self, other: "_Inertia") -> "_Inertia":
        return _Inertia(*(a + b for a, b in zip(self, other, strict=True)))


def _tidy(values: Array) -> ca.SX:
    whole = np.round(values)
    return ca.SX(ca.DM(np.where(np.abs(values - whole) < _ROUNDING, whole, values)))


class _Link:
    """Carries vectors between a body's frame and its parent's, at one position of the joint."""

    def __init__(self, body: Body, position: ca.SX) -> None:
        self._fixed, self._turn = _tidy(body.rotation), ca.SX(ca.DM(np.eye(3)))
        self.offset, self.parent, self.slides = _tidy(body.offset), body.parent, body.slides
        #: The angular and linear part of the joint's motion at unit speed.
        self.axis = (0 * _Z, _Z) if body.slides else (_Z, 0 * _Z)
        if body.slides:
            self.offset += self._fixed @ _Z * position
        else:
            cos, sin = ca.cos(position), ca.sin(position)
            self._turn[:2, :2] = ca.blockcat([[cos, -sin], [sin, cos]])

    def up(self, vector: ca.SX) -> ca.SX:
        return self._fixed @ (self._turn @ vector)

    def down(self, vector: ca.SX) -> ca.SX:
        return self._turn.T @ (self._fixed.T @ vector)

    def motion_down(self, angular: ca.SX, linear: ca.SX) -> tuple[ca.SX, ca.SX]:
        return self.down(angular), self.down(linear + ca.cross(angular, self.offset))

    def force_up(self, torque: ca.SX, force: ca.SX) -> tuple[ca.SX, ca.SX]:
        force = self.up(force)
        return self.up(torque) + ca.cross(self.offset, force), force

    def inertia_up(self, inertia: _Inertia) -> _Inertia:
        moment, offset = self.up(inertia.moment), ca.skew(self.offset)
        moved = moment + inertia.mass * self.offset
        turned = self.up(self.up(inertia.rotational).T)
        whole = turned - offset @ ca.skew(moment) - ca.skew(moved) @ offset
        return _Inertia(inertia.mass, moved, ca.tril2symm(ca.tril(whole)))

    def effort(self, torque: ca.SX, force: ca.SX) -> ca.SX:
        return force[2] if self.slides else torque[2]


def _inertias(robot: Robot, parameters: Mapping[str, Any]) -> list[_Inertia]:
    factors = robot.per_joint(MASS, parameters)
    inertias = [
        _Inertia(*(factors[b.joint] * ca.SX(ca.DM(part)) for part in (b.mass, b.moment, b.inertia)))
        for b in robot.bodies
    ]
    holder, place, mass = robot.payload[0], _tidy(robot.payload[1]), parameters.get(PAYLOAD, 0.0)
    point = _Inertia(mass, mass * place, -mass * (ca.skew(place) @ ca.skew(place)))
    inertias[holder] = inertias[holder].plus(point)
    return inertias


def _bias(links: list[_Link], inertias: list[_Inertia], speeds: Sequence[Any]) -> ca.SX:
    """The efforts under which no joint accelerates."""
    motions, forces = {-1: (0 * _Z, 0 * _Z, 0 * _Z, GRAVITY * _Z)}, []
    for k, (link, inertia) in enumerate(zip(links, inertias, strict=True)):
        turning, sliding = (speeds[k] * part for part in link.axis)
        w, v = link.motion_down(*motions[link.parent][:2])
        dw, dv = link.motion_down(*motions[link.parent][2:])
        dw, dv = dw + ca.cross(w, turning), dv + ca.cross(w, sliding) + ca.cross(v, turning)
        w, v = w + turning, v + sliding
        motions[k] = w, v, dw, dv
        (spin, momentum), (torque, force) = inertia.times(w, v), inertia.times(dw, dv)
        forces.append(
            [torque + ca.cross(w, spin) + ca.cross(v, momentum), force + ca.cross(w, momentum)]
        )
    for link, own in zip(links[::-1], forces[::-1], strict=True):
        for part, passed in enumerate(link.force_up(*own) if link.parent >= 0 else ()):
            forces[link.parent][part] += passed
    return ca.vertcat(*(link.effort(*own) for link, own in zip(links, forces, strict=True)))


def _mass_matrix(links: list[_Link], inertias: list[_Inertia]) -> ca.SX:
    matrix, composite = ca.SX.zeros(len(links), len(links)), list(inertias)
    for k, link in reversed(list(enumerate(links))):
        force, j = composite[k].times(*link.axis), k
        while j >= 0:
            matrix[j, k] = matrix[k, j] = links[j].effort(*force)
            force, j = links[j].force_up(*force), links[j].parent
        if link.parent >= 0:
            composite[link.parent] = composite[link.parent].plus(link.inertia_up(composite[k]))
    return matrix


def terms(
    robot: Robot, positions: ca.SX, speeds: ca.SX, parameters: Mapping[str, Any]
) -> tuple[ca.SX, ca.SX]:
    """M and the bias, with rotors and viscous friction, in the order of the plant's joints."""
    joints = [body.joint for body in robot.bodies]
    links = [_Link(body, positions[body.joint]) for body in robot.bodies]
    inertias, order = _inertias(robot, parameters), np.argsort(joints).tolist()
    rotors, frictions = (
        ca.vertcat(*robot.per_joint(kind, parameters)) for kind in (ROTOR, FRICTION)
    )
    return (
        _mass_matrix(links, inertias)[order, order] + ca.diag(rotors),
        _bias(links, inertias, [speeds[k] for k in joints])[order] + frictions * speeds,
    )


def weight(robot: Robot, positions: ca.SX) -> ca.SX:
    """The efforts that hold the robot still, as its URDF has it."""
    return terms(robot, positions, 0 * positions, {})[1]


def accelerations(
    robot: Robot, positions: ca.SX, speeds: ca.SX, efforts: ca.SX, parameters: Mapping[str, Any]
) -> ca.SX:
    """The forward dynamics, by Gaussian elimination from the last joint to the first."""
    matrix, bias = terms(robot, positions, speeds, parameters)
    left, count = efforts - bias, len(robot.bodies)
    inverses, result = ca.SX.zeros(count), ca.SX.zeros(count)
    for k in reversed(range(count)):
        inverses[k] = 1 / matrix[k, k]
        for i in range(k):
            share = matrix[k, i] * inverses[k]
            left[i] -= share * left[k]
            matrix[i, : i + 1] -= share * matrix[k, : i + 1]
    for k in range(count):
        result[k] = (left[k] - sum(matrix[k, i] * result[i] for i in range(k))) * inverses[k]
    return result
