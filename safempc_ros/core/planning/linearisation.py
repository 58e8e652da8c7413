"""Values and first derivatives of the planning problem, in NumPy.

`fast/linearisation.c` fills the same arrays and is tested against this file. Values are exact.
Derivatives take the model's Jacobian as constant, and a tube as only swelling: with the posterior's
variance, the parameters' effect and the change of input. It keeps its form, but for the newest
step's jitter.
"""

from dataclasses import replace

import numpy as np

from ..arrays import TINY, Array
from ..safety.certifier import at_the_end, kick, kick_slope, through_period
from ..safety.sets import Polytope, size_of
from ..safety.system import System
from ..safety.tube import Stage, Start, Step, Tube
from .problem import Layout, stage_gain, state_wishes

# Rounds off the slope of |change of input| at zero, as a share of the input's range.
SMOOTHING = 0.03
# The same for the length of a parameter's segment, as a share of the step's whole error.
SMALL_TERM = 0.02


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

    def _start_slope(self) -> Array:
        """Zero, unless the start is among the variables."""
        layout, size = self.layout, self.system.prior.states
        return np.eye(size, layout.size, layout.position.stop) * bool(layout.start)

    def _roll_out(self, tube: Tube, start: Start, variables: Array, out: Trajectory) -> list[Stage]:
        backup, layout, is_tube = self.system.backup, self.layout, out is self.safety
        size, m, n = len(start.state), layout.inputs, self.system.prior.outputs
        slope, stages = self._start_slope(), list[Stage]()
        state = start.state + slope @ variables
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
            # A long stage would make nonsense of a force that changes fast with position.
            earlier = stages[-1].force if steps > 1 else None
            point_slope, stage = (
                np.vstack([slope, input_slope]),
                tube.stage(state, applied, earlier),
            )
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

    def _sent_slopes(self, tube: Tube, t: int) -> Array:
        """The slopes of a step's `Step.inputs`. Those from before the plan are past changing."""
        queued, size = tube.dynamics.queued, self.system.prior.states
        slopes = np.pad(self.safety.path_slope[:, size:], ((queued + 1, 0), (0, 0), (0, 0)))
        return slopes[t + np.minimum(np.arange(3), queued + 1)]

    def _state_rows(self, tube: Tube, step: Step, t: int) -> tuple[Array, Array]:
        """Each row where it is nearest to being broken, and its slope if inputs were forces."""
        system, period, n = self.system, tube.period, self.system.prior.outputs
        rows = _physical(system.relative_constraints[1], n)
        values = through_period(tube, rows, step, t)
        worst = len(values) - 1 - values[::-1].argmax(axis=0)
        shares, leads = np.append(period.shares, 1.0), np.pad(period.leads, ((0, 1), (0, 0)))
        before = self._state_slope(t)[:n]
        slope = rows.normals @ before
        slope += shares[worst, None] * (rows.normals @ (self.safety.path_slope[t, :n] - before))
        effect = rows.normals @ system.prior.input_effect(step.stage.jacobian)[:n]
        slope += np.einsum("rk,ru,kuv->rv", leads[worst], effect, self._sent_slopes(tube, t))
        return values.max(axis=0), slope

    def _terminal_rows(self, tube: Tube, last: Step, spread: Array) -> tuple[Array, Array]:
        system, (size, n) = self.system, (self.system.prior.states, self.system.prior.outputs)
        rows, rest = system.relative_constraints[2], self.ending[size:]
        sent = self._sent_slopes(tube, self.layout.safety - 1)
        assumed, change = rest[n:], sent[1] - self.ending_slope[size + n :]
        if tube.dynamics.queued:
            assumed, change = last.inputs[2], sent[1] - sent[2]
        normals = rows.normals[:, : tube.dynamics.continuous]
        kicked = np.where((normals @ kick(tube, last, rest)[0] > 0)[:, None], normals, 0.0)
        effect = kicked @ kick_slope(tube, last)
        missed = np.abs(normals) @ tube.at_motion(tube.products.kick, last.stage)
        effect += missed * _smooth_sign(system, last.inputs[1] - assumed)
        slope = rows.normals @ self.ending_slope + effect @ change
        # Here jitter counts along its own segments, in place of its share of the tube's swelling.
        segments, lateness = self._jitter(tube, last, self.layout.safety - 1)
        share = self._lengths(segments) / size_of(last.shape, system.metric)
        slope += (np.abs(normals @ segments) - np.outer(spread, share)) @ lateness
        return at_the_end(tube, rows, last, rest), slope

    def _lengths(self, segments: Array) -> Array:
        """Of each column of continuous states, in the metric."""
        metric = self.system.metric[: len(segments), : len(segments)]
        return np.asarray(np.sqrt((segments * (metric @ segments)).sum(axis=0) + TINY))

    def _jitter(self, tube: Tube, step: Step, t: int) -> tuple[Array, Array]:
        """A step's segment per unit of each input's lateness, and the slope of that lateness."""
        system = self.system
        signs = _smooth_sign(system, np.diff(step.inputs, axis=0))
        moves = signs[:, :, None] * np.diff(self._sent_slopes(tube, t), axis=0)
        segments = system.to_lateness @ system.prior.input_effect(step.stage.jacobian)
        return segments, np.tensordot(tube.period.lateness, moves, 1)

    def _by_parameters(self, tube: Tube, step: Step) -> Array:
        """The slope in z of the size of what the parameters add to a step's error."""
        products, metric, c = tube.products, self.system.metric, tube.dynamics.continuous
        stage, family = step.stage, self.system.family
        segments = stage.sensitivity[:c] @ tube.generators(stage, step.doubt)
        lengths, small = self._lengths(segments), SMALL_TERM * size_of(step.error, metric)
        pulls = metric[:c, :c] @ segments / np.hypot(lengths, small)
        # Their products grow with them. The axes have a length of 1.
        beyond = (
            products.ratio @ tube.first_order(stage.sensitivity[:c], step.doubt) / lengths.sum()
        )
        slope = np.einsum("ip,pia->a", pulls, products.tilts)
        # The unknown force's coupling and width change with its arguments.
        by_force = stage.sensitivity[:c, family.unknown].T @ pulls
        curves = (stage.force.coupling_slopes @ by_force[:, :, None])[..., 0]
        curves += by_force[:, family.unknown].diagonal()[:, None] * tube.bound.band.width_slopes(
            stage.force
        )
        return np.asarray((1 + beyond) * (slope + np.tensordot(curves, family.reads)))

    def _state_slope(self, t: int) -> Array:
        """The slope of the state at a step's start."""
        return (
            self.safety.path_slope[t - 1, : self.system.prior.states] if t else self._start_slope()
        )

    def _swollen(self, tube: Tube, step: Step, t: int, swelling: Array) -> Array:
        """The slope of a tube's size after a step, as a share of it. `swelling` is that before."""
        deviation = np.sqrt(step.stage.local.variance + TINY)
        lengths = self._lengths(tube.effect[: tube.dynamics.continuous])
        by_variance = lengths * tube.bound.beta / (2 * deviation)
        grown = by_variance @ self.safety.variance_slope[t, : len(by_variance)]
        applied = self.safety.path_slope[t, self.system.prior.states :]
        grown += self._by_parameters(tube, step) @ np.vstack([self._state_slope(t), applied])
        segments, lateness = self._jitter(tube, step, t)
        missed = tube.at_motion(tube.products.lateness, step.stage).sum(axis=0)
        grown += (self._lengths(segments) + missed) @ lateness
        # The sizes of the old error and of the new one add up.
        whole, new = (size_of(each, self.system.metric) for each in (step.shape, step.error))
        return np.asarray(((whole - new) * swelling + grown) / whole)

    def _stretched(self, tube: Tube, step: Step, t: int, rows: Polytope, spread: Array) -> Array:
        """What the slope of each row's spread gains, since jitter swells a tube along itself."""
        segments, lateness = self._jitter(tube, step, t)
        along = np.square(rows.normals[:, : len(segments)] @ segments)
        share = self._lengths(segments) / size_of(step.shape, self.system.metric)
        uniform = spread[:, None] * share
        return np.asarray((along / (uniform + TINY) - uniform) / 2 @ lateness)

    def _tube_rows(self, tube: Tube, start: Start, variables: Array) -> list[tuple[Array, Array]]:
        system, layout, out, size = self.system, self.layout, self.safety, len(start.state)
        self.ending[size:], self.ending_slope[size:, layout.position] = system.backup.rest_at(
            variables[layout.position]
        )
        steps = tube.steps(start, self._roll_out(tube, start, variables, out))
        self.ending[:size] = out.path[-1, :size]
        self.ending_slope[:size] = out.path_slope[-1, :size]
        inputs, states, terminal = system.relative_constraints
        swelling, groups = np.zeros(layout.size), []

        def add(values: Array, slope: Array, spread: Array) -> None:
            groups.append((values, slope + np.outer(spread, swelling)))

        for t, step in enumerate(steps):
            spread = inputs.spread(step.points[size:, size:])
            excess = inputs.excess(out.path[t, size:]) + spread
            add(excess, inputs.normals @ out.path_slope[t, size:], spread)
            swelling = self._swollen(tube, step, t, swelling)
            (excess, slope), spread = self._state_rows(tube, step, t), states.spread(step.shape)
            add(excess, slope + self._stretched(tube, step, t, states, spread), spread)
        spread = steps[-1].spread(terminal.normals[:, :size])
        add(*self._terminal_rows(tube, steps[-1], spread), spread)
        return groups


def _smooth_sign(system: System, changes: Array) -> Array:
    """The slope of |change of input|, rounded off."""
    return np.asarray(changes / np.hypot(changes, SMOOTHING * system.backup.input_range))


def _physical(rows: Polytope, outputs: int) -> Polytope:
    """Rows on s that concern only x, as rows on x."""
    return replace(rows, normals=rows.normals[:, :outputs])
