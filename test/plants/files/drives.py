"""One motor and one load."""

import casadi as ca


def spindle(x, u, p):
    """Only the ratios of its parameters matter, so no data tells them apart."""
    return [x[1], (p["motor"] * u[0] - p["drag"] * x[1]) / p["inertia"]]


def turntable(x, u, p):
    """A table with an unbalanced load, and with a cable that winds up if `cable` is not 0."""
    torque = u[0] - 0.2 * ca.sin(x[0]) - p["cable"] * x[0] - 0.03 * x[1]
    return [x[1], torque / p["inertia"]]


def belt(x, u, p):
    """A motor and a load on an elastic belt, whose only damping is a little smoothed friction."""
    pull = p["stiffness"] * (x[0] - x[2]) + p["friction"] * ca.tanh(100 * (x[1] - x[3]))
    return [x[1], u[0] - pull, x[3], pull / p["load"]]


def cogging(x, u, p):
    """A rotor with twelve detents in a turn."""
    return [x[1], (u[0] - p["cogging"] * ca.sin(12 * x[0]) - 0.01 * x[1]) / p["inertia"]]


def creeping(x, u, p):
    """A rotor whose friction is smoothed over 0.01 rad/s, so that it creeps to its rest point."""
    return [x[1], (u[0] - p["friction"] * ca.tanh(100 * x[1]) - 0.05 * x[1]) / p["inertia"]]
