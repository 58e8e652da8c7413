"""What a lab would try first."""

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are
from true_plant import Array, Rig, runge_kutta


class Lqr:
    """The backup policy's weights, aimed at the goal, with differences for missing velocities."""

    mode = "backup"

    def __init__(self, rig: Rig) -> None:
        self.rig, self.rest = rig, rig.holding(rig.prior, rig.goal)
        following = runge_kutta(rig.prior, rig.x, rig.u, rig.period)
        slopes = [ca.jacobian(following, each) for each in (rig.x, rig.u)]
        at_goal = ca.Function("slopes", [rig.x, rig.u], slopes)(rig.goal, self.rest)
        a, b = (slope.full() for slope in at_goal)
        q, r = (np.diag(rig.file["backup"][key]) for key in ("state_weights", "input_weights"))
        value = solve_discrete_are(a, b, q, r)
        self.gain = -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
        self.last: Array | None = None

    def __call__(self, reading: Array) -> Array:
        before = reading if self.last is None else self.last
        self.last = reading
        differences = np.roll(reading - before, 1) / self.rig.period
        state = np.where(np.isnan(reading), differences, reading)
        lower, upper = self.rig.u_bounds
        return np.clip(self.rest + self.gain @ (state - self.rig.goal), lower, upper)

    def learn(self) -> None:
        pass

    def reset(self) -> None:
        self.last = None
