"""The pairs of a state and a rest point from which the backup policy keeps the constraints."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import daqp
import numpy as np

from ..arrays import TINY, Array
from .backup import Backup
from .sets import Polytope

_RELINEARISATIONS = 4
# A rest point is chosen this share of the way inside, where there is that much room.
_COMFORT = 0.1
_RESTS = 60
_HALVINGS = 10
_NEAR_EDGE = 0.5**_HALVINGS
# So many starts are found at once, which keeps their arrays in the processor's cache.
_BATCH = 256
_PARALLEL = 1e-10


@dataclass(frozen=True, eq=False)
class SafeSet:
    """`rows` are on the state s followed by the rest point. `certificate.py` accepts them.

    Attributes:
        extent: The lowest and the highest s in the set, over all rest points.
    """

    rows: Polytope
    backup: Backup
    extent: Array

    @cached_property
    def relative(self) -> Polytope:
        """The rows, with a slack of 1 at the setpoint."""
        return self.rows.relative_to(np.concatenate([self.backup.setpoint, self.backup.home]))

    @cached_property
    def on_state(self) -> Array:
        """Which rows concern the state. The others only say where rest points may lie."""
        return np.asarray(self.rows.normals[:, : len(self.backup.setpoint)].any(axis=1))

    def contains(self, state: Array, rest: Array) -> bool:
        """Whether the backup policy may be trusted to go from this state to this rest point."""
        return self.rows.contains(np.concatenate([state, rest]))

    def towards(self, rest: Array) -> Polytope:
        """The states from which it may be trusted to go to one rest point."""
        size, rows = len(self.backup.setpoint), self.rows
        limits = rows.limits - rows.normals[:, size:] @ rest
        return Polytope(rows.normals[:, :size], limits, rows.labels).select(self.on_state)

    def best_rest(self, state: Array) -> Array:
        """The rest point near a state that has it well inside the set, or the least outside."""
        backup, rows, size = self.backup, self.relative, len(state)
        rest = best = backup.home
        if not (len(backup.free) and np.isfinite(state).all()):
            return rest
        width = np.ptp(self.extent, axis=0)[backup.free]
        position, worst = np.clip(state[backup.free], *self.extent[:, backup.free]), np.inf
        for _ in range(_RELINEARISATIONS):
            rest, tangent = backup.rest_at(position)
            if not np.isfinite(rest).all():
                position = (position + best[backup.free]) / 2
                continue
            excess = rows.excess(np.concatenate([state, rest]))
            if excess.max() < worst and (excess[~self.on_state] <= 0).all():
                best, worst = rest, excess.max()
            if worst <= -_COMFORT:
                break
            # The variables are the step in shares of the width, and the largest excess.
            slope = np.column_stack(
                [rows.normals[:, size:] @ tangent * width, -1.0 * self.on_state]
            )
            pull = np.eye(len(width) + 1)[-1]
            step, _, status, _ = daqp.solve(
                np.diag(1e-4 + pull), 1.1 * _COMFORT * pull, slope, -excess - 1e-3
            )
            if status <= 0:
                break
            position = position + step[:-1] * width
        return best

    def holds(self, rests: Array) -> Array:
        """Whether a rest point belongs to the set, or each of a row."""
        pairs = np.concatenate([self.backup.state_at(rests), rests], axis=-1)
        return np.asarray((self.rows.excess(pairs) <= 0).all(axis=-1))

    def edges(self, targets: Array) -> Array:
        """For each row of free positions, the set's last rest point on the way to it."""
        backup, rests = self.backup, self.backup.rests_at(targets)[0]
        centre, reaches = backup.home[backup.free], self._reaches(rests)
        beyond = np.flatnonzero(~(reaches <= 1))
        # Along most ways the rows are linear, so the chord finds the edge at once.
        shares = (1 - _NEAR_EDGE / 2) / np.nan_to_num(reaches[beyond, None], nan=1.0)
        rests[beyond] = backup.rests_at(centre + shares * (targets[beyond] - centre))[0]
        missed = beyond[
            ~(np.abs(self._reaches(rests[beyond]) - 1 + _NEAR_EDGE / 2) < _NEAR_EDGE / 4)
        ]
        rests[missed] = self._edges_by_halving(targets[missed])
        return rests

    def _reaches(self, rests: Array) -> Array:
        """For each rest point, 0 at the setpoint and 1 at the set's edge."""
        pairs = np.hstack([self.backup.state_at(rests), rests])
        return np.asarray(1 + self.relative.excess(pairs).max(axis=1))

    def _edges_by_halving(self, outside: Array) -> Array:
        backup, inside = self.backup, np.tile(self.backup.home, (len(outside), 1))
        for _ in range(_HALVINGS if len(outside) else 0):
            middles = (inside[:, backup.free] + outside) / 2
            held = self.holds(tried := backup.rests_at(middles)[0])
            inside[held], outside[~held] = tried[held], middles[~held]
        return inside

    def draw_rests(self, rng: np.random.Generator, count: int) -> Array:
        """Independent rest points, of which many lie on the edges and in the corners."""
        lower, upper = self.extent[:, self.backup.free]
        shares = np.clip(rng.uniform(-0.3, 1.3, (count, len(lower))), 0, 1)
        return self.edges(lower + shares * (upper - lower))

    def sample_rests(self, rng: np.random.Generator, count: int = _RESTS) -> Array:
        """The setpoint, and then as many other rest points, if there are any."""
        others = self.draw_rests(rng, count if len(self.backup.free) else 0)
        return np.vstack([self.backup.home, others])

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Independent states on the boundary, each with its rest point."""
        rests, normals = self.draw_rests(rng, count), self._round[0]
        aims = rng.standard_normal((count, normals.shape[1]))
        # Half of the aims are along a facet's normal, where the limit behind it is most in danger.
        chosen = normals[rng.integers(len(normals), size=count)]
        chosen *= 3 * normals.shape[1] / np.linalg.norm(chosen, axis=1, keepdims=True)
        aims += np.where(rng.random((count, 1)) < 0.5, chosen, 0.0)
        return self._boundary(rng, rests, aims), rests

    def points(self, rng: np.random.Generator, count: int) -> Array:
        """The setpoint, and then so many points z all over the set with any input."""
        backup, (states, rests) = self.backup, self.sample(rng, count)
        centres = backup.state_at(rests)
        states = centres + (states - centres) * rng.random((count, 1)) ** 0.5
        inputs = backup.saturate(rng.uniform(*backup.input_bounds, (count, len(backup.gain))))
        return np.vstack([backup.home[backup.family.held], np.hstack([states, inputs])])

    def boundary_near(
        self, rng: np.random.Generator, rests: Array, offsets: Array, spreads: Array
    ) -> Array:
        """A state on the boundary for each rest point, aimed about where its offset points."""
        aims = np.linalg.solve(self._round[1], offsets.T).T
        aims /= np.linalg.norm(aims, axis=1, keepdims=True) + TINY
        aims += spreads * rng.standard_normal(aims.shape) / aims.shape[1] ** 0.5
        return self._boundary(rng, rests, aims)

    def furthest_along(self, rests: Array, directions: Array) -> Array:
        """For each rest point, the vertex that is furthest in a direction of s."""
        (normals, to_state), rooms = self._round, self._rooms(rests)
        aims = directions @ to_state
        found = np.reshape(
            [furthest(normals, *pair) for pair in zip(aims, rooms, strict=True)], aims.shape
        )
        # The solver may fail, and is not exact. So the vertex only gives the direction.
        return self.boundary_along(rests, np.where(np.isfinite(found), found, aims) @ to_state.T)

    def boundary_along(self, rests: Array, offsets: Array) -> Array:
        """For each rest point, the state on the boundary that its offset points to."""
        normals, to_state = self._round
        aims = np.linalg.solve(to_state, offsets.T).T
        reached = _slide(normals, self._rooms(rests), aims, np.ones(len(aims)))
        return np.asarray(self.backup.state_at(rests) + reached @ to_state.T)

    def _rooms(self, rests: Array) -> Array:
        """How far each rest point's own state is inside each row on the state."""
        pairs = np.hstack([self.backup.state_at(rests), rests])
        return -self.relative.select(self.on_state).excess(pairs)

    def rests_furthest_along(self, rests: Array, on_errors: Array, on_rests: Array) -> Array:
        """For each rest point, that of the pair which is furthest in a direction.

        A direction has a part on the state's distance from its rest point, and one on that point.
        """
        backup, rows, size = self.backup, self.relative, len(self.backup.setpoint)
        if not len(backup.free):
            return rests
        width, positions = np.ptp(self.extent, axis=0)[backup.free], rests[:, backup.free]
        tangents, to_state = backup.rests_at(positions)[1] * width, self._round[1]
        eye = np.eye(len(backup.home))
        by_error = rows.normals[:, :size] @ to_state
        by_rest = rows.normals @ np.vstack([eye[backup.family.held[:size]], eye])
        rooms = -rows.excess(np.hstack([backup.state_at(rests), rests]))
        normals = np.dstack([np.tile(by_error, (len(rests), 1, 1)), by_rest @ tangents])
        aims = np.hstack([on_errors @ to_state, np.einsum("kr,krf->kf", on_rests, tangents)])
        moves = [furthest(*each) for each in zip(normals, aims, rooms, strict=True)]
        return self.edges(positions + width * np.nan_to_num(moves)[:, size:])

    @cached_property
    def _round(self) -> tuple[Array, Array]:
        """The rows on the state in coordinates where the set is about round, and the map back."""
        normals = self.relative.normals[self.on_state, : len(self.backup.setpoint)]
        values, axes = np.linalg.eigh(normals.T @ normals)
        return normals @ axes / np.sqrt(values), axes / np.sqrt(values)

    def _boundary(self, rng: np.random.Generator, rests: Array, aims: Array) -> Array:
        """Half of the states are vertices, and the others lie on faces of any dimension."""
        normals, to_state = self._round
        centres, offsets = self.backup.state_at(rests), np.zeros_like(aims)
        facets = rng.integers(1, 2 * aims.shape[1], len(rests))
        for first in range(0, len(rests), _BATCH):
            some = slice(first, first + _BATCH)
            offsets[some] = _slide(normals, self._rooms(rests[some]), aims[some], facets[some])
        return np.asarray(centres + offsets @ to_state.T)


def _slide(normals: Array, room: Array, aims: Array, facets: Array) -> Array:
    """From 0 along each aim within normals x <= room, and on along up to so many facets."""
    points, each, met = np.zeros_like(aims), np.arange(len(aims)), list[Array]()
    for count in range(min(normals.shape[1], int(facets.max(initial=0)))):
        aims = aims / (np.linalg.norm(aims, axis=1, keepdims=True) + TINY)
        # Rounding must not let a facet that it slides along stop it again.
        rates = aims @ normals.T - _PARALLEL
        urgency = rates / np.maximum(room, TINY)
        hit = urgency.argmax(axis=1)
        soonest = urgency[each, hit]
        lengths = np.where((count < facets) & (soonest > 0), 1 / soonest.clip(TINY), 0.0)[:, None]
        points, room = points + lengths * aims, room - lengths * rates
        normal = normals[hit]
        for earlier in met:
            normal = normal - earlier * (earlier * normal).sum(axis=1, keepdims=True)
        met.append(normal / (np.linalg.norm(normal, axis=1, keepdims=True) + TINY))
        aims = aims - met[-1] * (met[-1] * aims).sum(axis=1, keepdims=True)
    return points


def furthest(rows: Array, direction: Array, limits: Array) -> Array:
    """The x of largest direction' x with rows x <= limits. Without one it is NaN.

    It is a barely regularised QP, since HiGHS is too slow. So x should be of a size near 1.
    """
    point, _, status, _ = daqp.solve(
        _regularisation(len(direction)),
        direction / -(math.sqrt(direction @ direction) + 1e-12),
        np.ascontiguousarray(rows),
        np.ascontiguousarray(limits),
    )
    return np.asarray(point if status > 0 else np.nan * direction)


@cache
def _regularisation(size: int) -> Array:
    return 1e-6 * np.eye(size)
