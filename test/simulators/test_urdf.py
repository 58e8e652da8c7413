"""A URDF in Gazebo, against equations that are written out here."""

import numpy as np
import pytest
from simulators import open_loop

from safempc_ros.simulators.urdf import from_urdf

GRAVITY, LENGTH, MASS, OWN = 9.81, 0.4, 1.5, 0.02
NAMES = ["joint-2", "joint-1"]  # Not in the chain's order.


def link(name, mass=0.0, inertia=0.0, at=0.0):
    return f"""<link name="{name}"><inertial><origin xyz="{at} 0 0" rpy="0 0 0.7"/>
      <mass value="{mass}"/><inertia ixx="{inertia / 2}" iyy="{inertia * 0.8}" izz="{inertia}"/>
      </inertial><visual><geometry><mesh filename="package://gone/{name}.dae"/></geometry></visual>
      </link>"""


def joint(name, kind, parent, child, origin):
    return f"""<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>
      <origin {origin}/><axis xyz="0 0 1"/><limit lower="-0.1" upper="0.1" effort="0" velocity="0"/>
      </joint>"""


def two_links(payload):
    """It moves in a vertical plane, and is level at zero. The payload is fixed to its tip."""
    parts = [
        '<link name="base"/>',
        *(link(name, MASS, OWN, LENGTH / 2) for name in ("joint-1", "forearm")),
        link("tool", payload),
        joint("joint-1", "revolute", "base", "joint-1", f'xyz="0 0 1" rpy="{np.pi / 2} 0 0.3"'),
        joint("joint-2", "continuous", "joint-1", "forearm", f'xyz="{LENGTH} 0 0"'),
        joint("flange", "fixed", "forearm", "tool", f'xyz="{LENGTH} 0 0" rpy="0.2 0.5 0"'),
    ]
    return f'<robot name="arm">{"".join(parts)}</robot>'


def terms(angles, speeds, payload):
    """The mass matrix, the centrifugal and Coriolis torques, and gravity's; shoulder first."""
    moment = (MASS / 2 + payload) * LENGTH
    outer = OWN + (MASS / 4 + payload) * LENGTH**2
    inner = OWN + (MASS * 1.25 + payload) * LENGTH**2
    coupling, bend = moment * LENGTH * np.cos(angles[1]), moment * LENGTH * np.sin(angles[1])
    mass = [[inner + outer + 2 * coupling, outer + coupling], [outer + coupling, outer]]
    turning = bend * np.array([-speeds[1] * (2 * speeds[0] + speeds[1]), speeds[0] ** 2])
    shoulder = (MASS * 1.5 + payload) * LENGTH * np.cos(angles[0])
    weight = GRAVITY * (moment * np.cos(angles.sum()) + np.array([shoulder, 0]))
    return np.array(mass), turning, weight


@pytest.mark.parametrize("compensated", [False, True])
def test_an_arm_has_its_payload_rotors_and_friction(gazebo, compensated):
    payload, rotor, viscous, torque = 0.3, np.array([0.5, 0.2]), np.array([0.3, 0.6]), [0.5, 1.0]
    driver = two_links(0.0) if compensated else None
    model = from_urdf(two_links(payload), NAMES, rotor, viscous, np.zeros(2), driver)

    def rate(state):
        angles, speeds = state[::2][::-1], state[1::2][::-1]
        mass, turning, weight = terms(angles, speeds, payload)
        added = compensated * terms(angles, speeds, 0.0)[2]
        net = (torque - viscous * state[1::2])[::-1] - turning - weight + added
        accelerations = np.linalg.solve(mass + np.diag(rotor[::-1]), net)
        return np.column_stack([speeds, accelerations])[::-1].ravel()

    assert open_loop.error(gazebo, model, rate, [0.4, 0, -0.6, 0], torque) < 0.005


@pytest.mark.slow
def test_dry_friction_holds_a_joint_until_it_breaks_away_and_stops_it_again(gazebo):
    rotor, dry, urdf = np.array([0.5, 0.2]), np.array([1.0, 50.0]), two_links(0.0)
    model = from_urdf(urdf, NAMES, rotor, np.zeros(2), dry, urdf)
    inertia = terms(np.zeros(2), np.zeros(2), 0.0)[0][1, 1] + rotor[0]

    def end(speed, torque):
        return open_loop.run(gazebo, model, [0, speed, 0, 0], [torque, 0], 50)[-1, 0, :2]

    assert end(0, 1.15) == pytest.approx([0, 0], abs=1e-3)
    assert end(0, 1.4)[1] == pytest.approx(0.4 * 0.5 / inertia, rel=0.01)
    assert end(0.5, 0) == pytest.approx([inertia * 0.5**2 / 2, 0], abs=1e-3)
