"""A candidate safe set: rows that the linearised backup loop suggests, and ways to tighten them.

With e = s - rest state, a limit c' z <= b gives one row per future step k:
c' z_rest + c' [I; K] A^k e <= b - offset. The offset is how far the plant strays from a rest point.
"""

import copy
from collections.abc import Iterable, Sequence

import numpy as np

from ...errors import SafeMpcError
from ..arrays import Array
from ..safety.safe_set import SafeSet, furthest
from ..safety.sets import Polytope
from ..safety.verification.loop import BackupLoop

# A row is added only if it cuts off this share of the room, and only for steps this far apart.
_FACET_GAIN, _STEP_RATIO = 0.01, 1.15
# Rest points keep this share of the room to a limit, so that there are states around them.
_GAP = 0.01
_UNBOUNDED = 1e4
# The step of a finite difference, as a share of each state's scale.
_NUDGE = 1e-5


def input_limits(loop: BackupLoop) -> Array:
    """Where they are among the limits of `Rows`: after the loop's constraints."""
    return len(loop.constraints.limits) + np.arange(len(loop.backup.limits.limits))


class Rows:
    """`limits` are on z, with a slack of 1 at the setpoint. Some may be added later, on e alone.

    Attributes:
        offsets: Per limit, the share of its room that is left to the plant's wandering.
        ramps: Per limit and step, the share of that offset which has built up by then.
        shares: Per limit, the share of the remaining room that e may use.
        leeway: Per limit, the room that e may use beyond that, wherever the rest point is.
        travel: The lowest and the highest free positions of a rest point.
    """

    def __init__(
        self, loop: BackupLoop, limits: Polytope, travel: Array, names: Sequence[str]
    ) -> None:
        self._loop, self._backup = loop, loop.backup
        backup = loop.backup
        self._names, self.travel, size = names, travel, len(backup.setpoint)
        self._lift = np.eye(len(backup.home))[backup.family.held]
        limits = limits.relative_to(self._lift @ backup.home)
        self.normals, self.labels = limits.normals, list(limits.labels)
        self._on_rest, self._constraints = limits.normals @ self._lift, len(loop.constraints.limits)
        self.offsets, self.shares = np.zeros(len(self.labels)), np.ones(len(self.labels))
        self.leeway = np.zeros(len(self.labels))
        self.steps = np.unique(np.geomspace(1, loop.settling_steps, _count(loop)).astype(int) - 1)
        self.ramps, self._at = (
            np.ones((len(self.labels), loop.settling_steps + 1)),
            np.zeros(0, int),
        )
        self._extra = np.zeros(0)
        powers = np.array([np.linalg.matrix_power(loop.closed_loop, k) for k in self.steps])
        #: What e makes of z, at each of those steps.
        self.futures = np.vstack([np.eye(size), backup.gain]) @ powers
        self._slopes, self._owners, self._texts = np.zeros((0, size)), np.zeros(0, int), list[str]()
        self._scale = 1 / np.abs(self.normals @ self.futures).max(axis=(0, 1)).clip(1 / _UNBOUNDED)
        self._span = self._span_of_rests()

    def copy(self) -> "Rows":
        """Rows that can be changed without these."""
        other = copy.copy(self)
        own = {k: v.copy() for k, v in vars(self).items() if isinstance(v, np.ndarray | list)}
        vars(other).update(own)
        return other

    def _span_of_rests(self) -> Array:
        """Directions in which rest points differ, each as long as they reach."""
        backup, rng = self._backup, np.random.default_rng(0)
        centre = backup.home[backup.free]
        targets = rng.uniform(self.travel[0], self.travel[1], (8 * len(backup.home), len(centre)))
        nearer = centre + (targets - centre) * rng.random((len(targets), 1))
        moves = np.nan_to_num([backup.rest_at(each)[0] - backup.home for each in nearer])
        units = np.where(backup.dependent > 0, backup.dependent, 1.0)
        _, sizes, axes = np.linalg.svd(np.clip(moves / units, -10, 10), full_matrices=False)
        return np.asarray((axes * sizes[:, None] * units / len(moves) ** 0.5)[sizes > 1e-6].T)

    def _rest_rows(self) -> tuple[Array, Array, list[str]]:
        """Normals on the rest point, their room at the setpoint, and labels."""
        backup, eye = self._backup, np.eye(len(self._backup.home))[self._backup.free]
        moving = np.abs(self._on_rest @ self._span).max(axis=1, initial=0) > 1e-6
        names, centre = np.array(self._names)[backup.free], backup.home[backup.free]
        labels = [f"{label} at rest" for label in np.array(self.labels)[moving]]
        for relation, ends in (("<=", self.travel[1]), (">=", self.travel[0])):
            labels += [f"{n} {relation} {e:.3g} at rest" for n, e in zip(names, ends, strict=True)]
        room = 1 - self.offsets[moving] - _GAP, self.travel[1] - centre, centre - self.travel[0]
        return np.vstack([self._on_rest[moving], eye, -eye]), np.concatenate(room), labels

    def _rooms(self) -> Array:
        """What is left of each row at the setpoint."""
        offsets = self.offsets[self._owners] * self.ramps[self._owners, self._at]
        return np.asarray(1 - offsets + self._extra)

    def _tightened(self) -> Array:
        """Shares do not apply to a state's own limit now, which says nothing about the future."""
        own = (self._slopes == self.normals[self._owners, : len(self._scale)]).all(axis=1)
        plain = own & (self._owners < self._constraints)
        return np.asarray(self._slopes / np.where(plain, 1.0, self.shares[self._owners])[:, None])

    def _joint(self) -> tuple[Array, Array]:
        """All rows and their room, on e and the rest point's coordinates, both scaled."""
        on_rest, room, _ = self._rest_rows()
        slopes = self._tightened() * self._scale
        top = np.hstack([slopes, self._on_rest[self._owners] @ self._span])
        bottom = np.pad(on_rest @ self._span, ((0, 0), (len(self._scale), 0)))
        return np.vstack([top, bottom]), np.concatenate([self._rooms(), room])

    def add(self, owner: int, slope: Array, step: int, extra: float = 0.0) -> None:
        """One more row for a limit, with `extra` room."""
        self._slopes, self._owners = (
            np.vstack([self._slopes, slope]),
            np.append(self._owners, owner),
        )
        at = min(step, self._loop.settling_steps)
        self._at, self._extra = np.append(self._at, at), np.append(self._extra, extra)
        seconds = step * self._backup.family.dynamics.period
        self._texts.append(self.labels[owner] + f" after {seconds:.3g} s of backup" * bool(step))

    def extend(self, owners: Iterable[int]) -> None:
        """Add the future rows of these limits that cut something off."""
        owners = list(owners)
        self._add_those_that_cut(
            (owner, self.normals[owner] @ future, step)
            for step, future in zip(self.steps, self.futures, strict=True)
            for owner in owners
        )

    def _add_those_that_cut(self, candidates: Iterable[tuple[int, Array, int]]) -> None:
        rows, room = self._joint()
        for owner, slope, step in candidates:
            own = 1 - self.offsets[owner] * self.ramps[owner, step] + self.leeway[owner]
            on_rest = self._on_rest[owner] @ self._span
            row = np.append(slope / self.shares[owner] * self._scale, on_rest)
            if not (len(rows) and row @ furthest(rows, row, room) <= own + _FACET_GAIN):
                self.add(owner, slope, step, self.leeway[owner])
                rows, room = np.vstack([rows, row]), np.append(room, own)

    def close(self) -> None:
        """Add the futures of all rows, so that the backup policy keeps to them too.

        The guarantee does not need that. But a plan that ends on such a row needs a successor.
        """
        size, (rows, room) = len(self._scale), self._joint()
        cuts = zip(self._owners, self._slopes, self._at, self._extra, self._rooms(), strict=True)
        for owner, slope, step, extra, limit in list(cuts):
            for future in self.futures[1:, :size]:
                row = np.append(
                    slope @ future / self.shares[owner] * self._scale,
                    self._on_rest[owner] @ self._span,
                )
                if row @ furthest(rows, row, room) > limit + _FACET_GAIN:
                    self.add(owner, slope @ future, step, extra)
                    rows, room = np.vstack([rows, row]), np.append(room, limit)

    def add_within_first_period(self) -> None:
        """Add the rows by which the typical plant keeps its limits until the next tick too."""
        loop, backup, size = self._loop, self._backup, len(self._scale)
        family, n, nudges = backup.family, backup.family.dynamics.outputs, _NUDGE * self._scale
        errors = np.vstack([np.zeros(size), np.diag(nudges)])
        points = backup.home[family.held] + errors @ np.vstack([np.eye(size), backup.gain]).T
        # As in the runs, the oldest queued input acted before, or else the rest input.
        c, m = family.dynamics.continuous, len(backup.gain)
        before = points[:, c : c + m] if size > c else backup.rest_input
        for timing in loop.period.timings:
            way = loop.period.way(points, before, family.middle, timing)[:, :, :n]
            self._add_those_that_cut(
                (owner, self.normals[owner, :n] @ slopes, 1)
                for slopes in (way[1:] - way[0]).transpose(1, 2, 0) / nudges
                for owner in range(self._constraints)
            )

    def add_limit(self, normal: Array, label: str) -> int:
        """A limit normal' (z - z_rest) <= 1, which rest points themselves need not meet."""
        self.normals, self.labels = np.vstack([self.normals, normal]), [*self.labels, label]
        self._on_rest = np.vstack([self._on_rest, 0 * self._on_rest[0]])
        self.offsets, self.shares = np.append(self.offsets, 0.0), np.append(self.shares, 1.0)
        self.leeway = np.append(self.leeway, 0.0)
        self.ramps = np.vstack([self.ramps, np.ones_like(self.ramps[0])])
        return len(self.labels) - 1

    def room(self, rests: Array) -> Array:
        """What is left of each limit at each rest point."""
        return np.asarray(1 - self.offsets - (rests - self._backup.home) @ self._on_rest.T)

    def prune(self) -> None:
        """Drop the rows that others imply."""
        (rows, room), count = self._joint(), len(self._owners)
        keep = np.ones(len(rows), dtype=bool)
        for k, row in enumerate(rows[:count]):
            keep[k] = False
            keep[k] = not row @ furthest(rows[keep], row, room[keep]) <= room[k] + 1e-6
        self._slopes, self._owners = self._slopes[keep[:count]], self._owners[keep[:count]]
        self._at, self._extra = self._at[keep[:count]], self._extra[keep[:count]]
        self._texts = [text for text, kept in zip(self._texts, keep, strict=False) if kept]

    def safe_set(self) -> SafeSet:
        """The rows as they are now."""
        backup, size, (rows, room) = self._backup, len(self._scale), self._joint()
        if room.min() <= 0:
            raise SafeMpcError("the backup policy fails even close to its setpoint")
        to_state = np.hstack([np.diag(self._scale), self._lift[:size] @ self._span])
        ends = [[row @ furthest(rows, sign * row, room) for row in to_state] for sign in (-1, 1)]
        if (loose := ~(np.abs(ends).max(axis=0) < _UNBOUNDED * self._scale)).any():
            raise SafeMpcError(
                f"the safe set is unbounded in {', '.join(np.array(self._names)[loose])}"
            )
        slopes, (on_rest, room, labels) = (
            self._tightened(),
            self._rest_rows(),
        )
        top = np.hstack([slopes, self._on_rest[self._owners] - slopes @ self._lift[:size]])
        normals = np.vstack([top, np.pad(on_rest, ((0, 0), (size, 0)))])
        limits = np.concatenate([self._rooms(), room])
        limits += normals @ np.concatenate([backup.setpoint, backup.home])
        return SafeSet(
            Polytope(normals, limits, (*self._texts, *labels)), backup, backup.setpoint + ends
        )


def _count(loop: BackupLoop) -> int:
    return int(np.log(loop.settling_steps) / np.log(_STEP_RATIO)) + 1
