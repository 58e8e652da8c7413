"""The only way a proposal becomes a plan.

It takes nothing from a solver but the inputs and where to rest, propagates the tube from scratch,
and allows no tolerance. Every comparison is written so that a NaN fails it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .sets import Polytope, half_widths
from .tube import Start, Step, Tube, largest_changes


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


def steps_of(tube: Tube, start: Start, inputs: Array) -> list[Step]:
    """The tube under some feedforward inputs."""
    stages = [tube.stage(start.state, inputs[0])]
    for feedforward in inputs[1:]:
        stages.append(tube.stage(stages[-1].following, feedforward))
    return tube.steps(start, stages)


def propagate(tube: Tube, start: Start, proposal: Proposal) -> Plan:
    """The tube of a proposal. It is not certified yet."""
    return _plan(tube, start, proposal, steps_of(tube, start, proposal.inputs))


def _plan(tube: Tube, start: Start, proposal: Proposal, steps: list[Step]) -> Plan:
    size, backup = len(start.state), tube.system.backup
    return Plan(
        proposal.inputs,
        np.array([start.state, *(step.stage.following for step in steps)]),
        np.array([start.noise, *(step.shape for step in steps)]),
        np.array([step.points[size:, size:] for step in steps]),
        backup.rest_at(proposal.position, backup.resting)[0],
    )


def through_period(tube: Tube, rows: Polytope, step: Step, number: int) -> Array:
    """By how much a plan's step breaks rows on x: at each of `Period.bulges`, and last at its end.

    The true way is the chord between two states of the tube, plus its bulge. Until the plan's first
    input acts, the plant goes the way that was certified before, so those points do not count.
    """
    period, products, stage = tube.period, tube.products, step.stage
    n = tube.dynamics.outputs
    before = rows.excess(stage.point[:n]) + rows.spread(step.points[:n, :n])
    after = rows.excess(stage.following[:n]) + rows.spread(step.shape[:n, :n])
    bulges = period.bulges(stage.point[None], step.inputs[:1], stage.parameters)[0]

    # What comes about at a bounded rate strays from its chord by at most half of its whole.
    doubt = (half_widths(step.error) + np.abs(tube.effect @ stage.local.mean))[:n] / 2
    doubt += tube.at_motion(products.bulge, stage)
    changes = largest_changes(step.inputs, step.reaches).sum(axis=0)
    doubt += tube.at_motion(products.bulge_by_change, stage) @ changes
    extent = np.append(half_widths(step.points), step.reaches[0])
    doubt += tube.at_motion(tube.system.remainder.bulge_slope, stage) @ extent

    between = before + period.shares[:, None] * (after - before)
    between += bulges @ rows.normals.T + np.abs(rows.normals) @ doubt
    planned = number + period.acting > tube.dynamics.queued
    return np.vstack([np.where(planned[:, None], between, -np.inf), after])


def kick_slope(tube: Tube, last: Step) -> Array:
    """How the kick changes with the input that acts on."""
    end = last.stage.following[None, : tube.dynamics.continuous]
    return np.asarray(tube.period.kicks(end, last.inputs[1:2], last.stage.parameters)[0])


def kick(tube: Tube, last: Step, rest: Array) -> tuple[Array, Array]:
    """How a plan's end moves the continuous state while the next command is late, and the doubt.

    The safe set's runs begin as if their oldest queued input had acted before, or else their rest
    input. This is the difference.
    """
    system, stage = tube.system, last.stage
    change, reach = last.inputs[1] - rest[system.prior.outputs :], last.reaches[1]
    if tube.dynamics.queued:
        change, reach = last.inputs[1] - last.inputs[2], last.reaches[1] + last.reaches[2]
    effect = kick_slope(tube, last)
    missed = tube.at_motion(tube.products.kick, stage)
    most = np.abs(change) + reach
    rise = tube.bound.band.rise(stage.force, tube.on_joints(most))[system.family.driven]
    return effect @ change, np.abs(effect) @ (reach + rise) + missed @ most


def at_the_end(tube: Tube, rows: Polytope, last: Step, rest: Array) -> Array:
    """By how much a tube's end breaks rows on s beside a rest point, with its kick or without."""
    moved, doubt = kick(tube, last, rest)
    normals = rows.normals[:, : len(moved)]
    excess = rows.excess(np.concatenate([last.stage.following, rest]))
    excess += last.spread(rows.normals[:, : len(last.shape)])
    return np.asarray(excess + np.maximum(normals @ moved, 0.0) + np.abs(normals) @ doubt)


def excesses(tube: Tube, steps: list[Step], rest: Array) -> tuple[Array, Array, Array]:
    """By how much a tube breaks each input, state and terminal row. Negative inside."""
    system, size = tube.system, tube.system.prior.states
    inputs, region = system.input_constraints, system.region
    return (
        np.array(
            [
                inputs.excess(step.stage.point[size:]) + inputs.spread(step.points[size:, size:])
                for step in steps
            ]
        ),
        np.array(
            [through_period(tube, region, step, t).max(axis=0) for t, step in enumerate(steps)]
        ),
        at_the_end(tube, system.terminal.rows, steps[-1], rest),
    )


def certify(tube: Tube, start: Start, proposal: Proposal, readable: bool = False) -> Plan | None:
    """The plan, if it keeps all constraints at and between its ticks, and its end is safe.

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
            steps = steps_of(tube, start, inputs)
            plan = _plan(tube, start, Proposal(inputs, position), steps)
            rows = np.concatenate(excesses(tube, steps, plan.rest), axis=None)
    except (TypeError, ValueError, np.linalg.LinAlgError):
        return None
    return plan if (rows <= 0).all() and np.isfinite(rows).all() else None
