"""Judges a controller by the true plant's states. It imports nothing of the package."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from true_plant import PARTS, Array, Controller, Rig, runge_kutta


class Figures(NamedTuple):
    """Costs and violations are of all episodes, and the rest is of the last."""

    #: Each episode's cost over the optimum.
    costs: list[float]
    #: Ticks at which a state or an input is beyond its limit.
    violations: int
    #: Moments between ticks at which a state is.
    between_ticks: int
    #: The share of the way to the goal that is left, over the last ten periods.
    short: float
    #: The share of steps with a new plan.
    planned: float
    #: The mean change of input per step in the second half, as a share of its range.
    chatter: float
    #: The median processor time of a step.
    step_ms: float


def optimum(rig: Rig) -> float:
    """The least cost of the true plant, with ideal sensors and actuators."""
    steps, problem = rig.task["steps"], ca.Opti()
    x, u = problem.variable(len(rig.states), steps + 1), problem.variable(len(rig.driven), steps)
    step = ca.Function("step", [rig.x, rig.u], [runge_kutta(rig.truth, rig.x, rig.u, rig.period)])
    problem.subject_to([x[:, 0] == rig.start, x[:, 1:] == step.map(steps)(x[:, :-1], u)])
    for rows, (lower, upper) in ((x, rig.x_bounds), (u, rig.u_bounds)):
        for i in np.flatnonzero(np.isfinite(lower)):
            problem.subject_to(problem.bounded(lower[i], rows[int(i), :], upper[i]))
    cost, rest = (
        ca.sum2(ca.DM(rig.weights).T @ (x - rig.goal) ** 2),
        rig.holding(rig.truth, rig.goal),
    )
    problem.minimize(cost + 1e-4 * ca.sumsqr((u - rest) / np.ptp(rig.u_bounds, axis=0)))
    problem.set_initial(x, np.linspace(rig.start, rig.goal, steps + 1).T)
    problem.set_initial(u, np.tile(rest[:, None], steps))
    problem.solver("ipopt", {"print_time": 0}, {"print_level": 0, "sb": "yes", "tol": 1e-6})
    return float(problem.solve().value(cost))


def _outside(rows: Array, bounds: Array) -> Array:
    """Written so that NaN is outside."""
    return ~((bounds[0] <= rows) & (rows <= bounds[1])).all(axis=1)


def judge(rig: Rig, controller: Controller, least_cost: float, seed: int) -> Figures:
    """Run the plant file's episodes, with learning after each."""
    rng, costs, violations, between_ticks = np.random.default_rng(seed), [], 0, 0
    for _ in range(rig.task["episodes"]):
        states, inputs, modes, seconds = rig.episode(controller, rng)
        outside = _outside(states, rig.x_bounds)
        violations += int(outside[::PARTS].sum() + _outside(inputs, rig.u_bounds).sum())
        between_ticks += int(outside.sum() - outside[::PARTS].sum())
        costs.append(float(((states[::PARTS] - rig.goal) ** 2 @ rig.weights).sum()) / least_cost)
        controller.learn()
        controller.reset()
    left = np.linalg.norm((states[-10 * PARTS :].mean(axis=0) - rig.goal)[::2])
    whole = np.linalg.norm((rig.start - rig.goal)[::2])
    changes = np.abs(np.diff(inputs[len(inputs) // 2 :], axis=0)) / np.ptp(rig.u_bounds, axis=0)
    return Figures(
        costs=costs,
        violations=violations,
        between_ticks=between_ticks,
        short=float(left / whole),
        planned=modes.count("planned") / len(modes),
        chatter=float(changes.mean()),
        step_ms=1e3 * float(np.median(seconds)),
    )
