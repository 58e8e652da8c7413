"""Accepts a safe set by running the backup policy on the nonlinear plant, with all its flaws.

That is every parameter's range, jumps of those that vary, noise, rounding, bias, dry friction, lag,
delay and jitter, with the observer in the loop. It is evidence, not proof.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.dynamics import substeps
from ..model.expression import runge_kutta
from .backup import Backup
from .fast.records import simulate_compiled
from .safe_set import SafeSet
from .sensors import Noise, Observer
from .sets import Polytope
from .system import System

RUNS = 12_000
# A plant with long equations gets fewer runs: about this many operations of its rate, in all.
_OPERATIONS = 1.5e9
_LEAST_RUNS = 1200
_MOST_STEPS = 4000
_POOL = 4099
# The deviation of the observer's error at the start, as a share of its bound.
_TYPICAL_ERROR = 0.2
# The share of the force that would stop a joint which friction takes up in one go.
_GRIP = 0.7
# A run has come to rest if it ends slower than this share of the set's speeds.
_CALM = 0.5


class Runs(NamedTuple):
    """What each run is given, one row each.

    Attributes:
        parameters: The plant. The entries of the forces hold its friction at rest.
        swapped: What those that vary jump to, and back from.
        grips: The acceleration of each driven joint per unit of its input.
        habits: Where its random draws begin; the steps between jumps; its lateness as a share of
            the jitter, or -1 for random; sliding friction as a share; the sign of a velocity's
            bounded error, or 0 for one that lags.
    """

    starts: Array
    observed: Array
    rests: Array
    gains: Array
    parameters: Array
    swapped: Array
    grips: Array
    habits: Array


class Outcomes(NamedTuple):
    """Per run: each constraint's largest excess and its step, the last x, and the settled input."""

    peaks: Array
    peak_steps: Array
    finals: Array
    mean_inputs: Array


@dataclass(frozen=True, eq=False)
class BackupLoop:
    """The backup policy on a family of plants. `closed_loop` is the typical one's linearisation.

    `features_read` only selects the compiled kernel.
    """

    backup: Backup
    closed_loop: Array
    constraints: Polytope
    noise: Noise
    observer: Observer
    jitter: float
    features_read: int

    @classmethod
    def of(cls, system: System) -> "BackupLoop":
        """The loop that a system's safe set was verified on."""
        backup, family, region = system.backup, system.family, system.region
        jacobian = family.dynamics.linearise(system.origin, family.middle).jacobian
        closed = jacobian @ np.vstack([np.eye(len(jacobian)), backup.gain])
        limits = region.select(np.arange(len(region.limits)) < len(system.state_constraints.limits))
        read = system.learning.kernel.columns.shape[1]
        return cls(
            backup, closed, limits, system.noise, system.observer, system.timing.jitter, read
        )

    @cached_property
    def settling_steps(self) -> int:
        """Steps in which the slowest mode shrinks a hundredfold."""
        radius = max(np.abs(np.linalg.eigvals(self.closed_loop)).max(), 0.5)
        return int(np.clip(np.log(0.01) / np.log(radius), 20, _MOST_STEPS))

    @cached_property
    def run_count(self) -> int:
        """How many runs accept a set."""
        dynamics = self.backup.family.dynamics
        work = (
            self.settling_steps * len(dynamics.rate.steps) * 4 * (1 + dynamics.pieces[:, 1].sum())
        )
        return int(np.clip(_OPERATIONS / work, _LEAST_RUNS, RUNS))

    @cached_property
    def watched(self) -> Polytope:
        """The constraints, with a slack of 1 at the setpoint."""
        return self.constraints.relative_to(self.backup.home[: len(self.noise.source)])

    @cached_property
    def draws(self) -> Array:
        """Rows of sensor noise, and last a share of the jitter."""
        rng = np.random.default_rng(0)
        return np.column_stack(
            [rng.standard_normal((_POOL, len(self.noise.seen))), rng.random(_POOL)]
        )

    def runs(self, starts: Array, rests: Array, rng: np.random.Generator) -> Runs:
        """A plant for each start. Three in four are at a corner of all ranges."""
        backup, family, count = self.backup, self.backup.family, len(starts)
        extreme = rng.random((count, 1)) < 0.75
        parameters = np.where(extreme, family.sample_corners(rng, count), family.sample(rng, count))
        share = (parameters[:, family.forces] > 0) | (rng.random((count, 1)) < 0.5)
        parameters[:, family.forces] = np.where(share, *family.friction.T[::-1])
        swapped = np.where(family.varies, 2 * family.middle - parameters, parameters)
        distinct, which = np.unique(rests, axis=0, return_inverse=True)
        gains = np.array([backup.gain_at(rest) for rest in distinct])
        slopes = np.array([backup.balance(rest, family.middle)[1] for rest in distinct])
        grips = slopes[:, family.driven, np.arange(-len(family.driven), 0)]
        habits = [
            rng.integers(_POOL, size=count),
            np.ceil(self.settling_steps ** rng.random(count)),
            rng.choice([1.0, 1.0, 0.0, -1.0], count),
            rng.uniform(0.6, 1.0, count),
            rng.choice([0.0, 0.0, 1.0, -1.0], count),
        ]
        # The first observed state has an error like those that are met in a run.
        values, axes = np.linalg.eigh(self.observer.error)
        errors = _TYPICAL_ERROR * rng.standard_normal(starts.shape)
        errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1.0)
        observed = starts + errors * np.sqrt(np.abs(values)) @ axes.T
        grips, which = np.where(grips == 0, 1e-9, grips), which.ravel()
        given = gains[which], parameters, swapped, grips[which], np.column_stack(habits)
        return Runs(starts, observed, rests, *given)

    def simulate(self, runs: Runs, readable: bool = False, steps: int | None = None) -> Outcomes:
        """Run for some steps, by default until the backup policy should have settled."""
        steps = steps or self.settling_steps
        n, count = len(self.noise.source), len(runs.starts)
        peaks = self.watched.excess(runs.starts[:, :n])
        out = Outcomes(peaks, 0 * peaks, np.zeros((count, n)), np.zeros_like(runs.grips))
        if readable or not simulate_compiled(self, runs, out, steps):
            with np.errstate(all="ignore"):
                self._simulate(runs, out, steps)
        return out._replace(mean_inputs=out.mean_inputs / max(steps // 4, 1))

    def _simulate(self, runs: Runs, out: Outcomes, steps: int) -> None:
        """`backup.c` is tested against this."""
        backup, family, noise = self.backup, self.backup.family, self.noise
        dynamics, (first, every, lateness, _, sign) = family.dynamics, runs.habits.T
        n, m, c, each = (
            dynamics.outputs,
            dynamics.inputs,
            dynamics.continuous,
            np.arange(len(first)),
        )
        state, observed, forces = runs.starts[:, :c], runs.observed, np.zeros_like(runs.grips)
        queue = list(observed[:, c:].reshape(len(each), -1, m).transpose(1, 0, 2)[::-1])
        sent = queue + 2 * [queue[-1] if queue else runs.rests[:, n:]]
        for step in range(steps):
            draws, standing = (
                self.draws[(first.astype(int) + step) % _POOL],
                out.peaks.max(axis=1) <= 1,
            )
            plants = np.where((step // every % 2 > 0)[:, None], runs.swapped, runs.parameters)
            offset = observed - backup.state_at(runs.rests)
            applied = backup.saturate(
                runs.rests[:, n:] + (runs.gains @ offset[:, :, None])[:, :, 0]
            )
            sent, earlier = [applied, *sent[: dynamics.queued + 2]], state
            out.mean_inputs[standing] += applied[standing] * (4 * step >= 3 * steps)
            late = dynamics.delay + self.jitter * np.where(lateness < 0, draws[:, -1], lateness)
            whole = (late / dynamics.period + 1e-9).astype(int)
            part = np.maximum(late - whole * dynamics.period, 0.0)
            for back, duration in ((whole + 1, part), (whole, dynamics.period - part)):
                given = np.hstack([np.array(sent)[back, each], plants[:, :-m]])
                state, forces = self._flow(runs, state, given, forces, duration)
                excess = np.nan_to_num(self.watched.excess(state[:, :n]), nan=np.inf)
                higher = (excess > out.peaks) & standing[:, None]
                out.peaks[higher], out.peak_steps[higher] = excess[higher], step + 1
            out.finals[standing] = state[standing, :n]
            wrong = np.where(sign[:, None] == 0, np.where(state > earlier, -1, 1), sign[:, None])
            reading = state[:, noise.seen] + noise.deviation[noise.reported] * draws[:, :-1]
            reading += noise.bias[noise.reported] * wrong[:, noise.seen]
            unit = noise.resolution[noise.reported]
            reading = np.where(unit > 0, unit * np.round(reading / unit), reading)
            observed = dynamics.step(np.hstack([observed, applied]), family.middle)
            observed = observed + (reading - observed[:, noise.seen]) @ self.observer.gain.T

    def _flow(
        self, runs: Runs, state: Array, given: Array, forces: Array, duration: Array
    ) -> tuple[Array, Array]:
        """Friction is the force that would stop each joint, as far as its size allows."""
        family, dynamics = self.backup.family, self.backup.family.dynamics

        def rate(at: Array) -> Array:
            return dynamics.rate(np.hstack([at, given, forces]).T).T

        if family.friction.any():
            most, span = (
                runs.parameters[:, family.forces],
                np.maximum(duration, dynamics.period / 4),
            )
            speeds, changes = (each[:, 2 * family.driven + 1] for each in (state, rate(state)))
            stuck = np.abs(speeds) < span[:, None] * np.abs(most * runs.grips)
            limit = most * np.where(stuck, 1.0, runs.habits[:, 3:4])
            wanted = forces - _GRIP * (speeds / span[:, None] + changes) / runs.grips
            forces = np.where(duration[:, None] > 0, np.clip(wanted, -limit, limit), forces)
        counts = np.ceil(duration / dynamics.substep - 1e-9)
        for k in range(substeps(duration.max(), dynamics.substep)):
            lengths = np.where(k < counts, duration / np.maximum(counts, 1), 0.0)
            state = runge_kutta(rate, state, lengths[:, None], 1)
        return state, forces

    def lost(self, outcomes: Outcomes, extent: Array) -> Array:
        """Which runs fell, or did not come to rest within an extent of s."""
        n = len(self.noise.source)
        centre, half = extent.mean(axis=0)[:n], np.ptp(extent, axis=0)[:n] / 2
        allowed = half * np.tile([2.0, _CALM], n // 2)
        near = (np.abs(outcomes.finals - centre) <= allowed).all(axis=1)
        return np.asarray(~near | ~(outcomes.peaks.max(axis=1) <= 1))

    def verify(self, safe_set: SafeSet, seed: int = 0) -> tuple[Runs, Outcomes, Array]:
        """Runs from all over the boundary, their outcomes, and which of them failed."""
        rng = np.random.default_rng(seed)
        runs = self.runs(*safe_set.sample(rng, self.run_count), rng)
        outcomes = self.simulate(runs)
        return (
            runs,
            outcomes,
            self.lost(outcomes, safe_set.extent) | (outcomes.peaks > 1e-9).any(axis=1),
        )
