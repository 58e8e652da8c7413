"""The equations of `servo.yaml`."""


def rotor(x, u, p):
    """A motor's torque constant multiplies its current, and the inertia divides both torques."""
    torque = p["torque_constant"] * u[0] - p["damping"] * x[1]
    return [x[1], torque / p["inertia"]]
