"""The only way a proposal becomes a plan.

It takes nothing from a solver but the inputs and where to rest, propagates the tube from scratch,
and allows no tolerance. Every comparison is written so that a NaN fails it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .system import System
from .tube import Start, Tube


class Proposal(NamedTuple):
    """Feedforward inputs, (T, inputs), and the free positions of the rest point after them."""

    inputs: Array
    position: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """T feedforward inputs, T + 1 ellipsoids that hold the state, and the rest point after them."""

    inputs: Array
    centres: Array
    shapes: Array
    input_shapes: Array
    rest: Array


def propagate(tube: Tube, start: Start, proposal: Proposal) -> Plan:
    """The tube of a proposal. It is not certified yet."""
    centres, stages = [start.state], []
    for feedforward in proposal.inputs:
        stages.append(tube.stage(centres[-1], feedforward))
        centres.append(stages[-1].following)
    shapes, input_shapes, *_ = tube.shapes(start, stages, proposal.inputs)
    rest = tube.system.backup.rest_at(proposal.position)[0]
    return Plan(proposal.inputs, np.array(centres), shapes, input_shapes, rest)


def excesses(system: System, plan: Plan) -> tuple[Array, Array, Array]:
    """By how much the tube breaks each input, state and terminal row. Negative inside."""
    n, inputs, states = system.prior.outputs, system.input_constraints, system.region
    terminal, last = system.terminal.rows, np.concatenate([plan.centres[-1], plan.rest])
    return (
        inputs.excess(plan.inputs) + inputs.spread(plan.input_shapes),
        states.excess(plan.centres[1:, :n]) + states.spread(plan.shapes[1:, :n, :n]),
        terminal.excess(last) + terminal.spread(np.pad(plan.shapes[-1], (0, len(plan.rest)))),
    )


def certify(tube: Tube, start: Start, proposal: Proposal, readable: bool = False) -> Plan | None:
    """The plan, if every input and state set meets its constraints and the last is safe.

    With `readable`, the functions above decide even where `tube.c` is compiled.
    """
    system = tube.system
    try:
        inputs, position = (np.array(part, dtype=float) for part in proposal)
        if inputs.shape[1:] != (system.prior.inputs,) or position.shape != system.backup.free.shape:
            return None
        if not 1 <= len(inputs) <= system.planner.safety_horizon:
            return None
        if tube.compiled and not readable:
            parts = tube.compiled.certify(start, inputs, position)
            return None if parts is None else Plan(inputs, *parts)
        with np.errstate(all="ignore"):
            plan = propagate(tube, start, Proposal(inputs, position))
            rows = np.concatenate(excesses(system, plan), axis=None)
    except (TypeError, ValueError, np.linalg.LinAlgError):
        return None
    return plan if (rows <= 0).all() and np.isfinite(rows).all() else None
