"""A cart-pole with the flaws of real hardware, simulated without any of the package's code."""

import math
from dataclasses import dataclass

import numpy as np
from recordings import command, joint_state

PERIOD, TICKS = 0.02, 100
JOINTS = ["slider", "hinge"]
EQUATIONS = """
import casadi as ca

def cart(x, u, p):
    s, c, w = ca.sin(x[2]), ca.cos(x[2]), x[3]
    push = u[0] - p["drag"] * x[1] + p["bob"] * s * (0.4 * w**2 + 9.81 * c)
    a = push / (p["cart"] + p["bob"] * s**2)
    return [x[1], a, w, -(a * c + 9.81 * s) / 0.4 - 0.3 * w]
"""
PLANT = """
name: crane
period: 0.02
joints:
  - {name: slider, position: x, velocity: v, input: force, sign: -1, offset: 0.25}
  - {name: hinge, position: theta, velocity: omega, wrap: true}
dynamics:
  function: crane.py:cart
  parameters:
    cart: {value: 1.0, range: [0.9, 1.2]}
    bob: {value: 0.2, range: [0.18, 0.24]}
    drag: {value: 0.5, range: [0.2, 1.5]}
constraints:
  bounds: {x: [-2, 2], theta: [-1, 1], force: [-10, 10]}
backup: {state_weights: [10, 1, 10, 1], input_weights: [1]}
noise: [0.0002, 0.002, 0.0002, 0.002]
timing: {jitter: 0.002}
"""


def write_plant(folder):
    (folder / "crane.py").write_text(EQUATIONS)
    (folder / "crane.yaml").write_text(PLANT)
    return folder / "crane.yaml"


@dataclass
class Rig:
    """The pole hangs. `jitter` is in the driver; `late` is in sending, where a recorder sees it."""

    seconds: float = 20
    readings: int = 4  # A period.
    delay: float = 0.0
    jitter: float = 0.0
    late: float = 0.0
    lag: float = 0.0
    friction: float = 0.0
    spring: float = 0.0
    noise: tuple = (0.0, 0.0, 0.0, 0.0)
    resolution: tuple = (0.0, 0.0)
    excitation: float = 2.0
    seed: int = 0

    def run(self):
        """Rows of time, the four readings and the acting force; and rows of time and command."""
        rng, sensors = (np.random.default_rng([self.seed, k]) for k in range(2))
        h = PERIOD / TICKS
        x = v = theta = omega = force = target = 0.0
        rows, sent, pending = [], [], []
        for k in range(round(self.seconds / h)):
            time = k * h
            if k % (TICKS // self.readings) == 0:
                read = [x, v, theta, omega] + self.noise * sensors.standard_normal(4)
                for j, step in zip((0, 2), self.resolution, strict=True):
                    read[j] = step * round(read[j] / step) if step else read[j]
                row = [time, *read]
            if k % TICKS == 0:
                wish = self.excitation * (math.sin(2.2 * time) + rng.uniform(-1, 1))
                sent.append([time + h * round(rng.uniform(0, self.late) / h), wish - 4 * read[0]])
                pending.append(
                    (sent[-1][0] + self.delay + rng.uniform(0, self.jitter), sent[-1][1])
                )
            while pending and pending[0][0] < time + h / 2:
                target = pending.pop(0)[1]
            force = target + (force - target) * math.exp(-h / self.lag) if self.lag else target
            if k % (TICKS // self.readings) == 0:
                rows.append([*row, force])
            s, c = math.sin(theta), math.cos(theta)
            mass = 1.1 + 0.22 * s * s
            push = force - v - self.spring * x + 0.22 * s * (0.4 * omega**2 + 9.81 * c)
            # Friction stops the cart if it can, and holds 1.3 times as much at rest.
            most = self.friction * (1.3 if abs(v) < 1e-9 else 1)
            a = (push + min(max(-push - mass * v / h, -most), most)) / mass
            alpha = -(a * c + 9.81 * s) / 0.4 - 0.3 * omega
            x, theta = x + h * v + h * h * a / 2, theta + h * omega + h * h * alpha / 2
            v, omega = v + h * a, omega + h * alpha
        return np.array(rows), np.array(sent)


def as_driver(rows):
    """Positions, velocities and efforts in the driver's signs, with a column per joint."""
    efforts = np.column_stack([-rows[:, 5], np.zeros(len(rows))])
    return rows[:, [1, 3]] * [-1, 1] + [0.25, 0], rows[:, [2, 4]] * [-1, 1], efforts


def states(rows, velocities=True, efforts=True):
    return [
        (time, "/joint_states", joint_state(time, JOINTS, q, v[: 2 * velocities], e[: 2 * efforts]))
        for time, q, v, e in zip(rows[:, 0], *as_driver(rows), strict=True)
    ]


def commands(sent, topic="/effort_controller/commands"):
    return [(time, topic, command([-force])) for time, force in sent]
