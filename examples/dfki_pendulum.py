"""The equations for dfki_pendulum.yaml."""

import casadi as ca


def pendulum(x, u, p):
    """A direct-drive pendulum whose angle is 0 hanging down."""
    weight = p["mass"] * 9.81 * p["centre_of_mass"] * ca.sin(x[0])
    return [x[1], (u[0] - weight - p["friction"] * x[1]) / (p["mass"] * p["length"] ** 2)]
