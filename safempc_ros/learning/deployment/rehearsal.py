"""Runs a controller on what a model says the plant is, to see how well it would do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model.learned import Model, Transitions
from ...core.planning.planner import Controller
from ...core.planning.solvers import make_solver
from ...core.safety.controller import PLANNED
from ...core.safety.system import System
from ..prediction import mean_state

_MOST_STEPS = 300
# A move that is shorter than this share of the safe set says nothing.
_LEAST_MOVE = 0.02


class Move(NamedTuple):
    """From one physical state to another, at rest."""

    start: Array
    goal: Array


class Rehearsed(NamedTuple):
    """The task's cost, raised by the share of steps without a plan, and whether a tube was left."""

    cost: float
    breached: bool


def move_for(system: System, data: Transitions) -> Move | None:
    """The task's. If that goes nowhere, then across the data. None if that does not either."""
    task, free, n = system.task, system.backup.free, system.prior.outputs
    least = _LEAST_MOVE * np.ptp(system.terminal.extent, axis=0)[:n]
    if (np.abs(task.goal - task.start) > least).any():
        return Move(task.start, task.goal)
    positions = data.point[:, free]
    furthest = np.abs((positions - positions[0]) / least[free]).sum(axis=1).argmax()
    start, goal = system.terminal.edges(positions[[0, furthest]])[:, :n]
    return Move(start, goal) if (np.abs(goal - start) > least).any() else None


def rehearse(system: System, model: Model, plant: Model, move: Move) -> Rehearsed:
    """With `model` in control, the mean of `plant` as the truth, and the declared sensors."""
    # The solver that a filter or a study uses has no goal, or would take minutes.
    task = replace(system.task, objective="quadratic")
    system = replace(system, task=task, planner=replace(system.planner, solver="sqp"))
    controller, rng = Controller(system, make_solver(system), model), np.random.default_rng(0)
    if controller.refusal(move.start):
        return Rehearsed(np.inf, False)
    controller.goal, noise, n = move.goal, system.noise, system.prior.outputs
    state, cost = system.augment(move.start, controller.tube.system.holding(move.start)), 0.0
    steps, unplanned = min(task.steps, _MOST_STEPS), 0
    for _ in range(steps):
        reading = state[noise.source] + np.sqrt(noise.variance) * rng.standard_normal(n)
        decision = controller.step(np.where(noise.source < 0, np.nan, reading))
        state = mean_state(system, plant, np.append(state, decision.input)[None])[0]
        unplanned += decision.mode != PLANNED
        cost += (state[:n] - system.turns.nearest(move.goal, state)) ** 2 @ task.weights
    cost *= 1 + unplanned / steps
    return Rehearsed(cost if np.isfinite(cost) else np.inf, controller.monitor.breaches > 0)
