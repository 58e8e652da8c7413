"""Transitions of a plant under its backup policy, without the planner or the estimator."""

import json

import numpy as np

from safempc_ros import Simulator, load_plant
from safempc_ros.core.model.learned import Transition, Transitions
from safempc_ros.core.safety.tube import Tube
from safempc_ros.learning.judging.plausibility import envelope


def lift(folder, joint=None, timing=None, follows=False, **parameters):
    """A load of 2.15 kg on a vertical rail. The arguments add to its file."""
    (folder / "lift.py").write_text(
        "def lift(x, u, p):\n    return [x[1], (u[0] - p['friction'] * x[1]) / p['mass'] - 9.81]\n"
    )
    declared = {
        "mass": {"value": 2.0, "range": [1.8, 2.2]},
        "friction": {"value": 1.0, "range": [0.5, 3.0]},
    }
    document = {
        "name": "lift",
        "period": 0.02,
        "joints": [{"name": "height", "input": "force"} | (joint or {})],
        "dynamics": {"function": "lift.py:lift", "parameters": declared | parameters},
        "constraints": {
            "bounds": {"height": [-0.4, 0.4], "height_rate": [-1.5, 1.5], "force": [0, 45]}
        },
        "backup": {"state_weights": [400, 20], "input_weights": [0.1]},
        "safe_set": {"follows_model": follows},
        "noise": [0.0002, 0.002],
        "timing": timing or {},
        "simulation": {"parameters": {"mass": 2.15, "friction": 2.5}},
    }
    (folder / "lift.yaml").write_text(json.dumps(document))
    return load_plant(folder / "lift.yaml")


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


def true_parameters(plant, simulator=None):
    """The simulator's, in the order of the family's, with the forces at 0."""
    simulator = simulator or Simulator(plant)
    system, named = plant.system, dict(simulator.parameters)
    named |= dict(zip((f"{name} bias" for name in system.state_names), simulator.bias, strict=True))
    named |= dict(zip((f"{name} lag" for name in system.input_names), simulator.lags, strict=True))
    return np.array([named.get(name, 0.0) for name in system.family.names])


def truth_in_model(system, model, truth):
    """How far out the truth lies in the set of parameters, and in one step's tube. 1 is the edge.

    The tube is taken from exactly known points all over the safe set.
    """
    tube, n = Tube(system, model), system.prior.outputs
    centre, generators = tube.bound.parameters, tube.bound.generators
    shares = np.linalg.lstsq(generators, truth - centre, rcond=1e-12)[0]
    assert np.allclose(generators @ shares, truth - centre, atol=1e-9)
    worst, exact = 0.0, np.zeros((system.prior.size,) * 2)
    for point in envelope(system).points[::4]:
        stage = tube.stage(*np.split(point, [system.prior.states]))
        on_time = np.zeros(system.prior.inputs)
        terms = tube.error_terms(stage, exact, on_time, tube.force_doubt(stage, exact, on_time))
        widths = np.abs(np.hstack(list(terms.values()))).sum(axis=1)
        missed = np.abs(system.family.dynamics.step(point, truth) - stage.following)
        worst = max(worst, (missed[1:n:2] / widths[1:n:2]).max())
    return np.abs(shares).max(), worst
