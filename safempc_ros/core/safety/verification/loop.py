"""The backup policy in closed loop with a set of plants. None of it depends on a safe set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...model.force import Band
from ...model.period import Period
from ..backup import Backup
from ..sensors import Noise, Observer
from ..sets import Polytope
from .balance import Balances
from .plants import Plants

# The bounds on a run's first length.
_LEAST_STEPS, _MOST_STEPS = 20, 20_000
# A run may be made longer, up to so many seconds.
_LONGEST = 600.0
# A mode has settled once it has shrunk to this share.
_SETTLED = 0.01


def settling_steps(poles: Array) -> Array:
    """The steps in which modes with poles of these sizes settle."""
    decay = -np.log(np.clip(poles, 0.5, 1 - 1 / _MOST_STEPS**2))
    return np.asarray(np.clip(-np.log(_SETTLED) / decay, _LEAST_STEPS, _MOST_STEPS).astype(int))


@dataclass(frozen=True, eq=False)
class BackupLoop:
    """`constraints` are the limits on x."""

    backup: Backup
    constraints: Polytope
    noise: Noise
    observer: Observer
    jitter: float
    plants: Plants

    @cached_property
    def period(self) -> Period:
        """The timing of commands."""
        return Period(self.backup.family.dynamics, self.jitter)

    @cached_property
    def watched(self) -> Polytope:
        """The constraints, with a slack of 1 at the setpoint."""
        return self.constraints.relative_to(self.backup.home[: len(self.noise.source)])

    @cached_property
    def closed_loop(self) -> Array:
        """The middle plant's linearisation at the setpoint, with exact states and no jitter."""
        backup, family = self.backup, self.backup.family
        jacobian = family.dynamics.linearise(backup.home[family.held], self.plants.centre).jacobian
        return np.asarray(jacobian @ np.vstack([np.eye(len(jacobian)), backup.gain]))

    @cached_property
    def settling_steps(self) -> int:
        """The steps in which that settles."""
        return int(settling_steps(np.abs(np.linalg.eigvals(self.closed_loop)).max()))

    @cached_property
    def longest_run(self) -> int:
        """In steps. A plant whose time constant is longer still cannot be shown to settle."""
        return max(_MOST_STEPS, round(_LONGEST / self.period.dynamics.period))

    @cached_property
    def worst_pushes(self) -> Array:
        """The sign of each joint's force that does most harm so many steps later, by linearising.

        It has a row for each of `watched`, and then for each input's rise and for its fall.
        """
        backup, family, plant = self.backup, self.backup.family, self.plants.centre[None]
        n, c, m = family.dynamics.outputs, family.dynamics.continuous, len(backup.gain)
        point = backup.home[None, family.held]
        (loop,) = self._linearised(backup.home[None], point, plant, 0.0)
        pushed = family.dynamics.linearise(point, plant).sensitivity[0, :c, family.unknown]
        state = np.zeros((len(loop), n // 2))
        state[: 2 * c] = np.vstack([pushed, self.observer.gain[:c] @ pushed[self.noise.seen]])
        signs = []
        for _ in range(self.settling_steps):
            signs.append(np.vstack([self.watched.normals @ state[:n], state[-m:], -state[-m:]]))
            state = loop @ state
        return np.where(np.stack(signs, axis=1) < 0, -1.0, 1.0)

    def too_slow(self, poles: Array) -> Array:
        """Which of these poles are unstable, or shrink less than e-fold in the longest run."""
        return np.asarray(~(poles < 1 - 1 / self.longest_run))

    def describe_pole(self, pole: float) -> str:
        """Why a plant with a pole that is too slow does not settle."""
        if pole < 1:
            return f"it has a time constant of {-self.period.dynamics.period / np.log(pole):.0f} s"
        return f"a pole has size {pole:.5g}" if np.isfinite(pole) else "it finds no balance"

    def balances(self, rests: Array, plants: Array) -> Balances:
        """Where the policy holds each of these plants, when it steers to these rest points."""
        c = self.backup.family.dynamics.continuous
        reading = self.observer.gain[:c] @ np.eye(c)[self.noise.seen]
        return Balances(self.backup, reading, rests, plants)

    def slowest_poles(self, rests: Array, plants: Array, late: Array) -> Array:
        """The size of each plant's largest pole at its balance, with the observer in the loop.

        `plants` are rows of parameters. It is infinite without a balance.
        `late` says whose commands act after the whole jitter.
        """
        return self.poles_at(rests, self.balances(rests, plants).points, plants, late)

    def poles_at(
        self, rests: Array, points: Array, plants: Array, late: Array, band: Band | None = None
    ) -> Array:
        """The same at given `Balances.points`, with the slopes of a band's mean if there is one."""
        poles, held = np.full(len(rests), np.inf), np.isfinite(points).all(axis=1)
        for chosen, seconds in ((held & ~late, 0.0), (held & late, self.jitter)):
            if chosen.any():
                own = rests[chosen], points[chosen], plants[chosen]
                loops = self._linearised(*own, seconds, band)
                finite = np.isfinite(loops).all(axis=(1, 2))
                sizes = np.abs(np.linalg.eigvals(loops[finite])).max(axis=1)
                poles[np.flatnonzero(chosen)[finite]] = sizes
        return poles

    def _linearised(
        self, rests: Array, points: Array, plants: Array, lateness: float, band: Band | None = None
    ) -> Array:
        """One step of the true state, the observed one, and the inputs sent, oldest first."""
        family, dynamics = self.backup.family, self.backup.family.dynamics
        c, m = dynamics.continuous, dynamics.inputs
        # Each of these selects its part of the loop's state. One input is older than the queue.
        whole = np.tile(np.eye(c + dynamics.size), (len(rests), 1, 1))
        true, observed, sent = np.split(whole, [c, 2 * c], axis=1)
        observed = np.hstack([observed, sent[:, m:]])
        command = self.backup.gain_at(rests) @ observed
        sent = np.hstack([sent, command])

        by_state = np.zeros((len(rests), dynamics.outputs // 2, dynamics.size))
        if band is not None:
            by_state += (band.at(points).slopes[..., None] * family.reads).sum(axis=2)
        periods, part = divmod(dynamics.delay + lateness + 1e-9 * dynamics.period, dynamics.period)
        for age, seconds in ((int(periods) + 1, part), (int(periods), dynamics.period - part)):
            acting = np.split(sent, dynamics.queued + 2, axis=1)[max(dynamics.queued + 1 - age, 0)]
            step = dynamics.over(seconds).linearise(points, plants)
            slope = step.jacobian + step.sensitivity[..., family.unknown] @ by_state
            true = slope[:, :c, : c + m] @ np.hstack([true, acting])

        typical = dynamics.linearise(points, family.middle).jacobian[:, :c]
        expected = typical @ np.hstack([observed, command])
        corrected = expected + self.observer.gain[:c] @ (true - expected)[:, self.noise.seen]
        return np.hstack([true, corrected, sent[:, m:]])
