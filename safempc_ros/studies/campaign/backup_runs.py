"""The backup policy and its observer alone, on many true plants at once."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.safety.system import System
from ...plants.loader import Plant
from .judge import broken, limits_of
from .record import Record
from .world.true_plant import TruePlant
from .world.truth import truth_at

# The observer gets so many steps to acquire the error that it has on this plant in this state.
_WARM_UP = 6
_FEWEST_STEPS, _MOST_STEPS = 20, 2000


class Cases(NamedTuple):
    """What each run is given, one row each.

    Attributes:
        starts: The state s.
        shares: The plant, as `truth_at` takes it.
        lateness: That of its commands as a share of the jitter, or -1 for none or all at random.
        jump_steps: How often what `varies` jumps to the other side of its range, or infinity.
    """

    starts: Array
    rests: Array
    shares: Array
    lateness: Array
    jump_steps: Array

    def rows(self, which: Array) -> "Cases":
        """Some of the cases."""
        return Cases(*(column[which] for column in self))

    def joined(self, others: "Cases") -> "Cases":
        """These cases, and then the others."""
        return Cases(*map(np.concatenate, zip(self, others, strict=True)))


def steps_to_shrink(system: System, factor: float) -> int:
    """How long the backup policy takes to shrink an offset by a factor, on the typical plant."""
    jacobian = system.family.dynamics.linearise(system.origin, system.family.middle).jacobian
    closed = jacobian @ np.vstack([np.eye(len(jacobian)), system.backup.gain])
    pole = np.clip(np.abs(np.linalg.eigvals(closed)).max(), 0.1, 1 - 1e-9)
    return int(np.clip(math.log(factor) / -math.log(pole), _FEWEST_STEPS, _MOST_STEPS))


class BackupRuns:
    """Does what a controller without a solver does, at a small share of its cost.

    Attributes:
        observed: The observer's states.
        peaks: For each run and limit, the largest excess so far.
        peak_steps: When that was.
    """

    def __init__(self, plant: Plant, cases: Cases, rng: np.random.Generator) -> None:
        self._plant, self._system, self._cases, self._rng = plant, plant.system, cases, rng
        backup, n = plant.system.backup, plant.system.prior.outputs
        self.true = TruePlant(plant, truth_at(plant, cases.shares), rng)
        distinct, which = np.unique(cases.rests, axis=0, return_inverse=True)
        self._gains = np.array([backup.gain_at(rest) for rest in distinct])[which.ravel()]
        self._targets, self._held = backup.state_at(cases.rests), cases.rests[:, n:]
        self._limits, self.steps = limits_of(plant.system), 0
        self.observed = cases.starts
        for _ in range(_WARM_UP):
            self.true.place(cases.starts, self._held)
            self._tick()
            self.observed = cases.starts + self.observed - self.true.augmented()
        self.true.place(cases.starts, self._held)
        self.peaks = np.full((len(cases.starts), len(self._limits.limits)), -np.inf)
        self.peak_steps = np.zeros(self.peaks.shape, int)
        self._at_a_tick = np.zeros(len(cases.starts), bool)

    def commands(self) -> Array:
        """What the backup policy makes of the observed states."""
        feedback = np.einsum("kij,kj->ki", self._gains, self.observed - self._targets)
        return self._system.backup.saturate(self._held + feedback)

    def observe(self, sent: Array, readings: Array) -> None:
        """Move the observer on by a period."""
        system, noise = self._system, self._system.noise
        points = np.concatenate([self.observed, sent], axis=1)
        expected = system.family.dynamics.step(points, system.family.middle)
        surprise = readings[:, noise.reported] - expected[:, noise.seen]
        self.observed = expected + surprise @ system.observer.gain.T

    def _tick(self) -> Array:
        sent, habit = self.commands(), self._cases.lateness
        shares = np.where(habit < 0, self._rng.random(len(habit)) < 0.5, habit)
        paths = self.true.step(sent, self._system.timing.jitter * shares)
        self.observe(sent, self.true.measure())
        return paths

    def _jump(self) -> None:
        equations, truth = self._plant.equations, self.true.truth
        jumps = equations.varies & (self.steps % self._cases.jump_steps == 0)[:, None]
        mirrored = equations.lower + equations.upper - truth.parameters
        self.true.truth = replace(truth, parameters=np.where(jumps, mirrored, truth.parameters))

    def run(self, steps: int) -> Array:
        """Go on, or end early if a limit is broken at a tick. Returns the states at the ticks."""
        states, varies = [], self._plant.equations.varies.any()
        with np.errstate(all="ignore"):
            for _ in range(steps):
                self.steps += 1
                if varies:
                    self._jump()
                excess = self._limits.excess(self._tick().transpose(1, 0, 2))
                highest = excess.max(axis=0)
                self.peak_steps[~(highest <= self.peaks)] = self.steps
                self.peaks = np.maximum(self.peaks, highest)
                states.append(self.true.state)
                self._at_a_tick = ~(excess[-1] <= 0).all(axis=1)
                if self._at_a_tick.any():
                    break
        return np.array(states)

    def find(self, record: Record, run: int, kind: str, during: str, detail: str) -> None:
        """Record a finding, with the plant and the start of its run."""
        cases, names = self._cases, self._system.state_names
        start, rest = (
            ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=False))
            for point in (cases.starts[run], cases.rests[run])
        )
        truth = truth_at(self._plant, cases.shares[run]).named(self._plant)
        record.find(kind, during, f"{detail}, on the way from {start} to {rest}", truth)

    def close(self, record: Record, during: str) -> bool:
        """Count the runs and judge their peaks. True if all kept their limits."""
        record.counts["backup_runs"] += len(self.peaks)
        record.counts["backup_steps"] += len(self.peaks) * self.steps
        peaks = np.where(np.isnan(self.peaks), np.inf, self.peaks)
        reached = 1 + peaks[np.isfinite(peaks)].max(initial=-1.0)
        record.nearest_on_backup = max(record.nearest_on_backup, float(reached))
        failed = np.flatnonzero((peaks > 0).any(axis=1)).tolist()
        for run in failed:
            row = peaks[run].argmax()
            seconds = self.peak_steps[run, row] * self._system.prior.period
            detail = f"{broken(self._limits.labels[row], peaks[run, row])} after {seconds:.3g} s"
            kind = "violations" if self._at_a_tick[run] else "violations_between_ticks"
            self.find(record, run, kind, during, detail)
        return not failed
