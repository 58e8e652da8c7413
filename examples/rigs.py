"""The equations of the rigs in this folder. Each gives dx/dt for CasADi symbols."""

import casadi as ca

GRAVITY = 9.81


def rotary_pendulum(x, u, p):
    """A geared arm that turns about the vertical, with a uniform rod upright at its tip."""
    reach, half = p["reach"], p["rod_length"] / 2
    turning, lean, leaning = x[1], x[2], x[3]
    sin, cos, mass = ca.sin(lean), ca.cos(lean), p["rod_mass"]
    rod, coupling = 4 / 3 * mass * half**2, mass * reach * half
    inertia = ca.blockcat(
        [[p["arm_inertia"] + mass * reach**2 + rod * sin**2, coupling * cos], [coupling * cos, rod]]
    )
    torques = ca.vertcat(
        u[0]
        - p["damping"] * turning
        + leaning * sin * (coupling * leaning - 2 * rod * cos * turning),
        sin * (mass * GRAVITY * half + rod * cos * turning**2) - p["pivot_damping"] * leaning,
    )
    arm, pole = ca.vertsplit(ca.solve(inertia, torques))
    return [turning, arm, leaning, pole]


def planar_quadrotor(x, u, p):
    """Two pairs of rotors at `span` from each other. A positive roll tilts the thrust to -y."""
    lift, roll = (u[0] + u[1]) / p["mass"], x[4]
    return [
        x[1],
        -lift * ca.sin(roll) - p["drag"] / p["mass"] * x[1],
        x[3],
        lift * ca.cos(roll) - GRAVITY - p["drag"] / p["mass"] * x[3],
        x[5],
        (u[1] - u[0]) * p["span"] / 2 / p["inertia"],
    ]


def ball_on_beam(x, u, p):
    """A solid ball rolls along a beam that is driven at its middle."""
    ball, rolling, tilt, tilting, mass = x[0], x[1], x[2], x[3], p["ball_mass"]
    load = mass * ball * (2 * rolling * tilting + GRAVITY * ca.cos(tilt))
    return [
        rolling,
        5 / 7 * (ball * tilting**2 - GRAVITY * ca.sin(tilt)) - p["rolling_drag"] * rolling,
        tilting,
        (u[0] - load - p["damping"] * tilting) / (p["beam_inertia"] + mass * ball**2),
    ]


def levitator(x, u, p):
    """A steel ball below a coil, in millimetres and amperes. The gap grows downwards."""
    pull = p["strength"] * (u[0] / (x[0] + p["core"])) ** 2
    return [x[1], 1000 * GRAVITY - pull]


def gantry_crane(x, u, p):
    """A trolley with a load on a hoisted rope, in metres, tonnes and kilonewtons."""
    speed, rope, lowering, sway, swaying = x[1], x[2], x[3], x[4], x[5]
    sin, cos = ca.sin(sway), ca.cos(sway)
    trolley = (u[0] + u[1] * sin - p["rail_drag"] * speed) / p["trolley"]
    hoist = GRAVITY * cos + rope * swaying**2 - trolley * sin - u[1] / p["load"]
    swing = -(GRAVITY * sin + trolley * cos + 2 * lowering * swaying) / rope
    return [speed, trolley, lowering, hoist, swaying, swing]
