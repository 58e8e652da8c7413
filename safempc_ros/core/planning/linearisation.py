"""Values and first derivatives of the planning problem, in NumPy.

`fast/linearisation.c` fills the same arrays and is tested against this file. Values are exact.
Derivatives take the model's Jacobian as constant, and the tube as keeping its form: it only swells
with the posterior's variance and with the change of input.
"""

import numpy as np

from ..arrays import TINY, Array
from ..safety.sets import Polytope, size_of
from ..safety.system import System
from ..safety.tube import Stage, Start, Tube
from .problem import Layout, stage_gain, state_wishes

# Rounds off the slope of |change of input| at zero, as a share of the input's range.
SMOOTHING = 0.03


class Trajectory:
    """Per stage: the state after it beside its input (`path`), and the model along the way."""

    def __init__(self, system: System, steps: int, variables: int) -> None:
        prior = system.prior
        self.path = np.zeros((steps, prior.size))
        self.path_slope = np.zeros((steps, prior.size, variables))
        self.closed_loop = np.zeros((steps, prior.states, prior.states))
        #: Of the posterior's outputs. Those that a model does not have stay 0.
        self.variance = np.zeros((steps, prior.outputs))
        self.variance_slope = np.zeros((steps, prior.outputs, variables))


class Linearisation:
    """The rows (feasible at or below zero) and both trajectories of one layout.

    Attributes:
        ending: The tube's last centre beside the rest point, with `ending_slope`.
    """

    def __init__(self, system: System, layout: Layout, with_variance: bool) -> None:
        self.system, self.layout, self.with_variance = system, layout, with_variance
        self.safety = Trajectory(system, layout.safety, layout.size)
        self.performance = Trajectory(system, layout.performance, layout.size)
        self.ending = np.zeros(system.prior.states + len(system.backup.home))
        self.ending_slope = np.zeros((len(self.ending), layout.size))
        self.rows = np.zeros(len(layout.margins(system)))
        self.row_slope = np.zeros((len(self.rows), layout.size))
        self.gains = np.array([stage_gain(system, each) for each in layout.durations])

    def update(self, tube: Tube, start: Start, variables: Array) -> None:
        """Fill every array for these variables."""
        layout, size, ahead = self.layout, self.system.prior.states, self.performance
        groups = self._tube_rows(tube, start, variables) if layout.safety else []
        self._roll_out(tube, start, variables, ahead)
        for rows, first, part in (
            (self.system.relative_constraints[0], layout.shared, slice(size, None)),
            (state_wishes(self.system), layout.first_wish, slice(size)),
        ):
            for t in range(first, layout.performance):
                groups.append(
                    (rows.excess(ahead.path[t, part]), rows.normals @ ahead.path_slope[t, part])
                )
        self.rows[:], self.row_slope[:] = (
            np.concatenate(each) for each in zip(*groups, strict=True)
        )

    def _roll_out(self, tube: Tube, start: Start, variables: Array, out: Trajectory) -> list[Stage]:
        backup, layout, is_tube = self.system.backup, self.layout, out is self.safety
        size, m, n = len(start.state), layout.inputs, self.system.prior.outputs
        state, slope, stages = start.state, np.zeros((size, layout.size)), []
        if layout.start:
            state = state + variables[layout.position.stop : layout.branch]
            slope[:, layout.position.stop : layout.branch] = np.eye(size)
        for t in range(len(out.path)):
            column = layout.safety_column(t) if is_tube else layout.performance_column(t)
            gain, steps = (backup.gain, 1) if is_tube else (self.gains[t], layout.durations[t])
            rest, moves = backup.home, 0 * self.ending_slope[size:]
            if is_tube and t >= layout.shared:
                rest, moves = self.ending[size:], self.ending_slope[size:]
            applied = (
                rest[n:] + gain @ (state - backup.state_at(rest)) + variables[column : column + m]
            )
            input_slope = moves[n:] + gain @ (slope - backup.state_at(moves.T).T)
            input_slope[:, column : column + m] += np.eye(m)
            point_slope, stage = np.vstack([slope, input_slope]), tube.stage(state, applied)
            # Over several steps the model is taken as affine.
            total = sum(np.linalg.matrix_power(stage.jacobian[:, :size], k) for k in range(steps))
            jacobian = np.eye(size, size + m) + total @ (stage.jacobian - np.eye(size, size + m))
            state, slope = state + total @ (stage.following - state), jacobian @ point_slope
            out.path[t], out.path_slope[t] = (
                np.append(state, applied),
                np.vstack([slope, input_slope]),
            )
            out.closed_loop[t] = jacobian[:, :size] + jacobian[:, size:] @ gain
            outputs = len(stage.local.variance)
            out.variance[t, :outputs] = stage.local.variance
            out.variance_slope[t, :outputs] = np.einsum(
                "jd,jdv->jv", stage.local.variance_gradient, point_slope[tube.columns]
            )
            stages.append(stage)
        return stages

    def _at_the_switch(self, start: Start, t: int) -> tuple[Array, Array]:
        """A step's last centre and its slope, with each rising speed as a late command finds it.

        The certificate holds at the ticks. This keeps a speed within its limit just after them too.
        """
        out, size, prior = self.safety, len(start.state), self.system.prior
        centre, slope = out.path[t, :size], out.path_slope[t, :size]
        change = centre - (out.path[t - 1, :size] if t else start.state)
        rising = np.isin(range(size), range(1, prior.outputs, 2)) & (change * centre > 0)
        shares = rising * (not self.layout.start) * self.system.timing.jitter / prior.period
        moved = slope - (out.path_slope[t - 1, :size] if t else 0.0)
        return centre + shares * change, slope + shares[:, None] * moved

    def _tube_rows(self, tube: Tube, start: Start, variables: Array) -> list[tuple[Array, Array]]:
        system, layout, out, size = self.system, self.layout, self.safety, len(start.state)
        self.ending[size:], self.ending_slope[size:, layout.position] = system.backup.rest_at(
            variables[layout.position]
        )
        stages = self._roll_out(tube, start, variables, out)
        self.ending[:size], self.ending_slope[:size] = (
            out.path[-1, :size],
            out.path_slope[-1, :size],
        )
        shapes, input_shapes, _, errors = tube.shapes(start, stages, out.path[:, size:])
        inputs, states, terminal = system.relative_constraints
        before = start.state[-layout.inputs :] if tube.dynamics.queued else start.previous_input
        changes = np.diff(out.path[:, size:], axis=0, prepend=before[None])
        signs = changes / np.hypot(changes, SMOOTHING * system.backup.input_range)
        # The slope of each |change of input|, after the queued ones, which are past changing.
        moves = signs[:, :, None] * np.diff(out.path_slope[:, size:], axis=0, prepend=0)
        moves = np.pad(moves, ((tube.dynamics.queued, 1), (0, 0), (0, 0)))
        swelling, groups = np.zeros(layout.size), []

        def add(rows: Polytope, centre: Array, slope: Array, shape: Array) -> None:
            spread = rows.spread(shape)
            groups.append(
                (rows.excess(centre) + spread, rows.normals @ slope + np.outer(spread, swelling))
            )

        def lengths(segments: Array) -> Array:
            return np.asarray(np.sqrt((segments * (system.metric @ segments)).sum(axis=0)))

        for t, (stage, applied, slope) in enumerate(
            zip(stages, out.path[:, size:], out.path_slope[:, size:], strict=True)
        ):
            add(inputs, applied, slope, input_shapes[t])
            # The sizes of the old error and of the new one add up.
            whole, new = (
                size_of(shapes[t + 1], system.metric),
                size_of(errors[t], system.metric),
            )
            by_variance = (
                lengths(tube.effect) * tube.bound.beta / (2 * np.sqrt(stage.local.variance + TINY))
            )
            late = (
                np.eye(size, tube.dynamics.continuous)
                @ system.to_lateness
                @ system.prior.input_effect(stage.jacobian)
            )
            grown = by_variance @ out.variance_slope[t, : len(by_variance)]
            grown += lengths(late) @ np.tensordot(system.lateness, moves[t : t + 2], 1)
            swelling = ((whole - new) * swelling + grown) / whole
            add(states, *self._at_the_switch(start, t), shapes[t + 1])
        add(
            terminal,
            self.ending,
            self.ending_slope,
            np.pad(shapes[-1], (0, len(system.backup.home))),
        )
        return groups
