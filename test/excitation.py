"""Transitions of a plant under its backup policy, without the planner or the estimator."""

import numpy as np

from safempc_ros import Simulator
from safempc_ros.core.model.learned import Transition, Transitions


def record(plant, steps, push=0.15, seed=0, truth=None, late=None, simulator=None):
    """`push` is the size of random commands on top, as a share of the input's range.

    `truth` overrides true parameters, and `late(step)` gives seconds of undeclared lateness.
    """
    system, rng = plant.system, np.random.default_rng(seed)
    simulator = simulator or Simulator(plant, seed)
    simulator.parameters.update(truth or {})
    backup, noise, dynamics = system.backup, system.noise, system.family.dynamics
    simulator.reset(backup.setpoint[: dynamics.outputs] - simulator.bias)
    state, extra, rows = backup.setpoint.copy(), 0.0, []
    hold = max(round(0.1 / dynamics.period), 2)
    for step in range(steps + 1):
        reading = simulator.read(simulator.state)[noise.reported]
        state = state + system.observer.gain @ (reading - state[noise.seen])
        shown = state.copy()
        shown[noise.reported] = reading
        if step % hold == 0:
            extra = push * backup.input_range * rng.uniform(-0.5, 0.5, dynamics.inputs)
        applied = backup.saturate(backup(state) + extra)
        rows.append(np.concatenate([shown, applied]))
        simulator.command(applied, late(step) if late else 0.0)
        simulator.run_until(simulator.time + dynamics.period)
        state = dynamics.step(np.concatenate([state, applied]), system.family.middle)
    points, flags = np.array(rows), np.zeros((2, steps), bool)
    following = points[1:, : dynamics.outputs].copy()
    return Transitions(points[:-1], following, np.zeros((steps, dynamics.inputs)), *flags)


def singly(transitions):
    """As a learner takes them."""
    return [Transition(*row) for row in zip(*vars(transitions).values(), strict=True)]
