"""The equations of the shipped plants. Each is dx/dt of CasADi symbols, in SI units."""

import casadi as ca

GRAVITY = 9.81


def cartpole(x: ca.SX, u: ca.SX, p: dict[str, ca.SX]) -> ca.SX:
    """State (x, v, theta, omega). Theta is 0 upright and leans towards -x when positive."""
    v, theta, omega = x[1], x[2], x[3]
    mass, length = p["pole_mass"], p["length"]
    sin, cos = ca.sin(theta), ca.cos(theta)
    pivot = -p["pivot_friction"] * omega / length
    force = u[0] - p["rail_friction"] * v + mass * sin * (GRAVITY * cos - length * omega**2)
    acceleration = (force + pivot * cos) / (p["cart_mass"] + mass * sin**2)
    return ca.vertcat(
        v, acceleration, omega, (acceleration * cos + GRAVITY * sin + pivot / mass) / length
    )


def pendulum(x: ca.SX, u: ca.SX, p: dict[str, ca.SX]) -> ca.SX:
    """State (theta, omega) of a point mass on a rod. Theta is 0 upright."""
    torque = p["mass"] * GRAVITY * p["length"] * ca.sin(x[0]) - p["friction"] * x[1] + u[0]
    return ca.vertcat(x[1], torque / (p["mass"] * p["length"] ** 2))


def two_link_arm(x: ca.SX, u: ca.SX, p: dict[str, ca.SX]) -> ca.SX:
    """State (q1, w1, q2, w2) of two equal links with point masses. Both hang down at 0."""
    q1, w1, q2, w2 = ca.vertsplit(x)
    length, elbow, tip = p["length"], p["elbow_mass"], p["tip_mass"] + p["payload"]
    outer, cos = tip * length**2, ca.cos(q2)
    a, b = elbow * length**2 + 2 * outer * (1 + cos), outer * (1 + cos)
    swing, weight = outer * ca.sin(q2), tip * GRAVITY * length * ca.sin(q1 + q2)
    upper = (elbow + tip) * GRAVITY * length * ca.sin(q1)
    first = u[0] - p["friction"] * w1 + swing * w2 * (2 * w1 + w2) - upper - weight
    second = u[1] - p["friction"] * w2 - swing * w1**2 - weight
    determinant = a * outer - b * b
    return ca.vertcat(
        w1, (outer * first - b * second) / determinant, w2, (a * second - b * first) / determinant
    )
