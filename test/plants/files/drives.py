"""One motor and one load."""

import casadi as ca


def spindle(x, u, p):
    """Only the ratios of its parameters matter, so no data tells them apart."""
    return [x[1], (p["motor"] * u[0] - p["drag"] * x[1]) / p["inertia"]]


def turntable(x, u, p):
    """A table with an unbalanced load, and with a cable that winds up if `cable` is not 0."""
    torque = u[0] - 0.2 * ca.sin(x[0]) - p["cable"] * x[0] - 0.03 * x[1]
    return [x[1], torque / p["inertia"]]
