"""The only way a proposal becomes a plan.

It takes nothing from a solver but the inputs, propagates the tube from scratch with exact
eigenvalues, and allows no tolerance. Every comparison is written so that a NaN fails it.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .system import System
from .tube import Start, Tube


@dataclass(frozen=True, eq=False)
class Plan:
    """T feedforward inputs, and T + 1 ellipsoids that hold the state while they are followed."""

    inputs: Array
    centres: Array
    shapes: Array
    input_shapes: Array


def propagate(tube: Tube, start: Start, inputs: Array) -> Plan:
    """The tube of a sequence of feedforward inputs. It is not certified yet."""
    centres, stages = [start.state], []
    for feedforward in inputs:
        stages.append(tube.stage(centres[-1], feedforward))
        centres.append(stages[-1].following)
    shapes, input_shapes, _ = tube.shapes(start, stages, inputs)
    return Plan(inputs, np.array(centres), shapes, input_shapes)


def excesses(system: System, plan: Plan) -> tuple[Array, Array, Array]:
    """By how much the tube breaks each input, state and terminal row. Negative inside."""
    n, inputs, states = system.prior.outputs, system.input_constraints, system.region
    return (
        inputs.excess(plan.inputs) + inputs.spread(plan.input_shapes),
        states.excess(plan.centres[1:, :n]) + states.spread(plan.shapes[1:, :n, :n]),
        system.safe_set.excess(plan.centres[-1]) + system.safe_set.spread(plan.shapes[-1]),
    )


def certify(tube: Tube, start: Start, proposal: object) -> Plan | None:
    """The plan, if every input and state set meets its constraints and the last is safe."""
    try:
        inputs = np.array(proposal, dtype=float)
        if inputs.ndim != 2 or inputs.shape[1] != tube.system.prior.inputs:
            return None
        if not 1 <= len(inputs) <= tube.system.planner.safety_horizon:
            return None
        with np.errstate(all="ignore"):
            plan = propagate(tube, start, inputs)
            rows = np.concatenate(excesses(tube.system, plan), axis=None)
    except (TypeError, ValueError, np.linalg.LinAlgError):
        return None
    return plan if (rows <= 0).all() and np.isfinite(rows).all() else None
