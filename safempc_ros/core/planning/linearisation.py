"""Values and first derivatives of the planning problem, in NumPy.

`native/planning.c` fills the same arrays faster and is tested against this file. Derivatives
treat the model's Jacobian and gradient covariance as constant; values are exact.
"""

import numpy as np

from ..arrays import Array
from ..safety.sets import eigenvalue_bounds
from ..safety.system import System
from ..safety.tube import Stage, Start, Tube
from .problem import Layout

_DIFFERENCE = 1e-6


class Trajectory:
    """Per step: the state after it beside its input (`path`), and the model along the way."""

    def __init__(self, system: System, steps: int, variables: int) -> None:
        prior = system.prior
        self.path = np.zeros((steps, prior.size))
        self.path_slope = np.zeros((steps, prior.size, variables))
        self.closed_loop = np.zeros((steps, prior.states, prior.states))
        self.variance = np.zeros((steps, prior.outputs))
        self.variance_slope = np.zeros((steps, prior.outputs, variables))


class Linearisation:
    """The rows (feasible at or below zero) and both trajectories of one horizon."""

    def __init__(self, system: System, layout: Layout, with_variance: bool) -> None:
        self.system, self.layout, self.with_variance = system, layout, with_variance
        self.safety = Trajectory(system, layout.safety, layout.size)
        self.performance = Trajectory(system, layout.performance, layout.size)
        self.rows = np.zeros(len(layout.margins(system)))
        self.row_slope = np.zeros((len(self.rows), layout.size))

    def update(self, tube: Tube, start: Start, variables: Array) -> None:
        """Fill every array for these variables."""
        layout, size = self.layout, self.system.prior.states
        inputs, states, terminal = self.system.relative_constraints
        columns = [layout.performance_column(t) for t in range(layout.performance)]
        self._roll_out(tube, start, variables, columns, self.performance)
        ahead = slice(layout.shared, None)
        rows = [inputs.excess(self.performance.path[ahead, size:]).ravel()]
        slopes = [
            (inputs.normals @ self.performance.path_slope[ahead, size:]).reshape(-1, layout.size)
        ]
        if layout.safety:
            columns = [t * layout.inputs for t in range(layout.safety)]
            stages = self._roll_out(tube, start, variables, columns, self.safety)
            path, slope = self.safety.path, self.safety.path_slope
            each = inputs.embed(path.shape[1], size).intersect(states.embed(path.shape[1]))
            centre = np.concatenate(
                [each.excess(path), terminal.excess(path[-1, :size])], axis=None
            )
            moves = np.vstack([*(each.normals @ slope), terminal.normals @ slope[-1, :size]])
            spread = self._spreads(tube, start, stages, None)
            for j in np.flatnonzero(slope.any(axis=(0, 1))).tolist():
                moves[:, j] += (self._spreads(tube, start, stages, j) - spread) / _DIFFERENCE
            rows.insert(0, centre + spread)
            slopes.insert(0, moves)
        self.rows[:], self.row_slope[:] = np.concatenate(rows), np.vstack(slopes)

    def _roll_out(
        self, tube: Tube, start: Start, variables: Array, columns: list[int], out: Trajectory
    ) -> list[Stage]:
        system, layout, gain = self.system, self.layout, self.system.backup.gain
        size, m = system.prior.states, layout.inputs
        state, slope, stages = start.state, np.zeros((size, layout.size)), []
        if layout.start:
            state = state + variables[-size:]
            slope[:, -size:] = np.eye(size)
        for t, column in enumerate(columns):
            applied = system.backup.unsaturated(state) + variables[column : column + m]
            input_slope = gain @ slope
            input_slope[:, column : column + m] += np.eye(m)
            point_slope = np.vstack([slope, input_slope])
            stage = tube.stage(state, applied)
            state, slope = stage.following, stage.jacobian @ point_slope
            out.path[t] = np.concatenate([state, applied])
            out.path_slope[t] = np.vstack([slope, input_slope])
            out.closed_loop[t] = stage.jacobian[:, :size] + stage.jacobian[:, size:] @ gain
            out.variance[t] = stage.local.variance
            out.variance_slope[t] = (
                stage.local.variance_gradient @ point_slope[system.learning.features]
            )
            stages.append(stage)
        return stages

    def _spreads(self, tube: Tube, start: Start, stages: list[Stage], moved: int | None) -> Array:
        """The tube's reach along every row, after a small step in one variable if `moved`."""
        size, safety = self.system.prior.states, self.safety
        applied = safety.path[:, size:]
        if moved is not None:
            applied = applied + _DIFFERENCE * safety.path_slope[:, size:, moved]
            variances = np.abs(safety.variance + _DIFFERENCE * safety.variance_slope[:, :, moved])
            stages = [
                stage._replace(local=stage.local._replace(variance=variance))
                for stage, variance in zip(stages, variances, strict=True)
            ]
        shapes, input_shapes, _ = tube.shapes(start, stages, applied, eigenvalue_bounds)
        inputs, states, terminal = self.system.relative_constraints
        each = np.hstack([inputs.spread(input_shapes), states.spread(shapes[1:])])
        return np.concatenate([each, terminal.spread(shapes[-1])], axis=None)
