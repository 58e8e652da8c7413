"""The pairs of a state and a rest point from which the backup policy keeps the constraints."""

from dataclasses import dataclass
from functools import cached_property

import daqp
import numpy as np

from ..arrays import Array
from .backup import Backup
from .sets import Polytope

_RELINEARISATIONS = 4
# A rest point is chosen this share of the way inside, where there is that much room.
_COMFORT = 0.1
_RESTS = 60
_VERTICES = 480
_HALVINGS = 10


@dataclass(frozen=True, eq=False)
class SafeSet:
    """`rows` are on the state s followed by the rest point. `verification.py` accepts them.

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

    def holds(self, rest: Array) -> bool:
        """Whether a rest point belongs to the set."""
        return self.contains(self.backup.state_at(rest), rest)

    def edge(self, target: Array) -> Array:
        """The last rest point of the set on the way from the setpoint to some free positions."""
        backup = self.backup
        if self.holds(whole := backup.rest_at(target)[0]):
            return whole
        inside = backup.home
        for _ in range(_HALVINGS):
            middle = (inside[backup.free] + target) / 2
            rest = backup.rest_at(middle)[0]
            inside, target = (rest, target) if self.holds(rest) else (inside, middle)
        return inside

    def sample_rests(self, rng: np.random.Generator, count: int = _RESTS) -> Array:
        """The setpoint, and rest points of which many lie on the edges and in the corners."""
        lower, upper = self.extent[:, self.backup.free]
        shares = np.clip(rng.uniform(-0.3, 1.3, (count * bool(len(lower)), len(lower))), 0, 1)
        return np.array([self.backup.home, *map(self.edge, lower + shares * (upper - lower))])

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """States, each with its rest point. Half are vertices, and half lie between them."""
        rests, scale = self.sample_rests(rng), np.ptp(self.extent, axis=0) / 2
        starts, each = [], -(-count // len(rests))
        for rest in rests:
            centre, rows = self.backup.state_at(rest), self.towards(rest)
            facets = rows.normals * scale / np.maximum(-rows.excess(centre), 1e-9)[:, None]
            # Some aims are along a facet's normal, where the limit behind it is most in danger.
            aims = rng.standard_normal((_VERTICES // len(rests) + 1, len(scale)))
            normals = facets[rng.integers(len(facets), size=len(aims) // 2)]
            aims[: len(normals)] += (
                3 * len(scale) * normals / np.linalg.norm(normals, axis=1)[:, None]
            )
            vertices = np.array([furthest(facets, aim) for aim in aims])
            weights = rng.dirichlet(np.ones(3), each)
            weights[::2] = 1.0, 0.0, 0.0
            rays = (weights[:, :, None] * vertices[rng.integers(len(aims), size=(each, 3))]).sum(
                axis=1
            )
            starts.append(centre + scale * rays / (rays @ facets.T).max(axis=1, keepdims=True))
        return np.vstack(starts), rests.repeat(each, axis=0)


def furthest(rows: Array, direction: Array, limits: Array | None = None) -> Array:
    """The x of largest direction' x with rows x <= limits, by default 1. Without one it is NaN.

    It is a barely regularised QP, since HiGHS is too slow. So x should be of a size near 1.
    """
    point, _, status, _ = daqp.solve(
        1e-6 * np.eye(len(direction)),
        -direction / (np.linalg.norm(direction) + 1e-12),
        np.ascontiguousarray(rows),
        np.ones(len(rows)) if limits is None else np.ascontiguousarray(limits),
    )
    return np.asarray(point if status > 0 else np.nan * direction)
