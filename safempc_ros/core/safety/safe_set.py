"""Computes a set from which the backup policy keeps the constraints, and verifies it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
from scipy.spatial import HalfspaceIntersection, QhullError

from ...errors import SafeMpcError
from ..arrays import Array
from ..model.family import Family
from .backup import Backup
from .sets import Polytope

_MOST_STEPS = 4000
_MOST_VERTICES = 400
_SAMPLES = 1000
_FACET_GAIN = 0.01
_ATTEMPTS = 40


class Failure(NamedTuple):
    """A start from which the backup policy failed. `row` is -1 if it only never came back."""

    start: Array
    parameters: Array
    row: int
    overshoot: float
    step: int


@dataclass(frozen=True, eq=False)
class BackupLoop:
    """The backup policy on a family of plants. `closed_loop` is a typical one's linearisation."""

    family: Family
    backup: Backup
    closed_loop: Array
    constraints: Polytope
    noise: Array

    @property
    def settling_steps(self) -> int:
        """Steps in which the slowest mode shrinks fifty-fold."""
        radius = max(np.abs(np.linalg.eigvals(self.closed_loop)).max(), 0.5)
        return int(np.clip(np.log(0.02) / np.log(radius), 20, _MOST_STEPS))

    def admissible_set(self, limits: Polytope) -> Polytope:
        """The states from which the linearised loop stays in `limits`, to within 1% per facet."""
        setpoint, steps = self.backup.setpoint, self.settling_steps
        first = limits.relative_to(setpoint).normals
        rows, labels, future = first, list(limits.labels), first
        for step in range(1, steps):
            future = future @ self.closed_loop
            for row, label in zip(future, limits.labels, strict=True):
                if _support(rows, row) > 1 + _FACET_GAIN:
                    rows = np.vstack([rows, row])
                    labels.append(self._after(label, step))
        return _pruned(Polytope(rows, 1 + rows @ setpoint, tuple(labels)), setpoint)

    def verify(self, safe_set: Polytope, seed: int = 0) -> tuple[int, list[Failure]]:
        """Simulate from vertices and boundary samples: the number of runs, and those that failed.

        Vertices meet every corner of the parameter ranges, and samples random parameters.
        """
        rng, setpoint, n = np.random.default_rng(seed), self.backup.setpoint, len(self.noise)
        vertices, corners = vertices_of(safe_set, setpoint, rng), self.family.corners(rng)
        mixed = rng.dirichlet(np.ones(3), _SAMPLES)[:, :, None]
        rays = (mixed * vertices[rng.integers(len(vertices), size=(_SAMPLES, 3))]).sum(
            axis=1
        ) - setpoint
        rays /= (rays @ safe_set.relative_to(setpoint).normals.T).max(axis=1, keepdims=True)
        starts = np.vstack([np.repeat(vertices, len(corners), axis=0), setpoint + rays])
        parameters = np.vstack(
            [np.tile(corners, (len(vertices), 1)), self.family.sample(rng, _SAMPLES)]
        )

        constraints = self.constraints.relative_to(setpoint[:n])
        states, runs = starts, np.arange(len(starts))
        worst, worst_row, worst_step = np.full(len(starts), -np.inf), 0 * runs, 0 * runs
        with np.errstate(all="ignore"):
            for step in range(self.settling_steps + 1):
                excess = np.nan_to_num(constraints.excess(states[:, :n]), nan=np.inf)
                # A run that is far out has fallen, and what it does next means nothing.
                new = (excess.max(axis=1) > worst) & (worst < 1)
                worst_row[new], worst_step[new] = excess[new].argmax(axis=1), step
                worst[new] = excess[new].max(axis=1)
                measured = states.copy()
                measured[:, :n] += self.noise * rng.standard_normal((len(states), n))
                states = self._step(states, measured, parameters)
            lost = ~(safe_set.excess(states).max(axis=1) <= 0)
        broke = worst > 1e-9
        return len(starts), [
            Failure(
                starts[k],
                parameters[k],
                worst_row[k] if broke[k] else -1,
                np.inf if lost[k] else worst[k],
                worst_step[k] if broke[k] else self.settling_steps,
            )
            for k in runs[broke | lost]
        ]

    def compute(self, extra: Polytope, names: Sequence[str], nonlinear: Array) -> Polytope:
        """Shrink the admissible set until `verify` passes.

        A run that overshoots a constraint adds a facet. Where the linearisation is to blame, the
        input range and the `nonlinear` states shrink.
        """
        backup, setpoint, size = self.backup, self.backup.setpoint, len(self.backup.setpoint)
        inputs = backup.limits
        offset = backup.rest_input - backup.gain @ setpoint
        usable = Polytope(
            inputs.normals @ backup.gain, inputs.limits - inputs.normals @ offset, inputs.labels
        )
        limits = _scaled(self.constraints.embed(size), setpoint, 0.99).intersect(extra)
        candidate = self.admissible_set(limits.intersect(usable))
        for _ in range(_ATTEMPTS):
            lower, upper = candidate.bounds()
            if not np.isfinite(upper - lower).all():
                loose = ", ".join(np.array(names)[~np.isfinite(upper - lower)])
                raise SafeMpcError(f"the safe set is unbounded in {loose}")
            failures = self.verify(candidate)[1]
            if not failures:
                return candidate
            if cut := self._cut(candidate, failures):
                candidate = cut
                continue
            usable = _scaled(usable, setpoint, 0.9)
            box = _scaled(Polytope.box(lower, upper, names), setpoint, 0.85)
            box = box.select(np.tile(nonlinear, 2))
            candidate = self.admissible_set(limits.intersect(usable).intersect(box))
        raise SafeMpcError("the backup policy fails even close to its setpoint")

    def _cut(self, candidate: Polytope, failures: list[Failure]) -> Polytope | None:
        """Add the facets that the failed runs' own plants call for, or None if one cuts deep."""
        setpoint, size = self.backup.setpoint, len(self.backup.setpoint)
        constraints = self.constraints.embed(size).relative_to(setpoint)
        probes = setpoint + 1e-5 * np.vstack([np.zeros(size), np.eye(size)])
        for failure in sorted(failures, key=lambda failure: -failure.overshoot):
            if not np.isfinite(failure.overshoot):
                return None
            if (
                candidate.relative_to(setpoint).excess(failure.start).max()
                > failure.overshoot / 2 + 1e-3
            ):
                continue
            following = self._step(probes, probes, np.tile(failure.parameters, (size + 1, 1)))
            closed = (following[1:] - following[0]).T / 1e-5
            normal = constraints.normals[failure.row] @ np.linalg.matrix_power(closed, failure.step)
            limit = normal @ (failure.start - setpoint) - failure.overshoot - 0.02
            if limit < 0.6:
                return None
            label = self._after(constraints.labels[failure.row], failure.step)
            candidate = candidate.intersect(
                Polytope(normal[None], np.array([limit + normal @ setpoint]), (label,))
            )
        return _pruned(candidate, setpoint)

    def _step(self, states: Array, measured: Array, parameters: Array) -> Array:
        inputs = self.backup(measured)
        following = self.family.step(np.hstack([states, inputs]), parameters)
        return np.hstack([following, inputs])[:, : states.shape[1]]

    def _after(self, label: str, step: int) -> str:
        return f"{label} after {step * self.family.period:.3g} s of backup"


def _pruned(polytope: Polytope, interior: Array) -> Polytope:
    rows, keep = polytope.relative_to(interior).normals, np.ones(len(polytope.limits), dtype=bool)
    for k, row in enumerate(rows):
        keep[k] = False
        keep[k] = _support(rows[keep], row) > 1 + 1e-6
    return polytope.select(keep)


def _scaled(polytope: Polytope, point: Array, shares: Array | float) -> Polytope:
    limits = polytope.limits + (1 - shares) * polytope.excess(point)
    return Polytope(polytope.normals, limits, polytope.labels)


def _support(rows: Array, direction: Array) -> float:
    """max direction' x subject to rows x <= 1, as a barely regularised QP: HiGHS is too slow."""
    size = np.linalg.norm(direction) + 1e-12
    point, _, status, _ = daqp.solve(
        1e-7 * np.eye(len(direction)),
        -direction / size,
        np.ascontiguousarray(rows),
        np.ones(len(rows)),
    )
    return float(direction @ point) if status > 0 else np.inf


def vertices_of(polytope: Polytope, interior: Array, rng: np.random.Generator) -> Array:
    """All vertices, or a random share of them if there are too many to list."""
    if 2 <= len(interior) <= 5:
        try:
            halfspaces = np.column_stack([polytope.normals, -polytope.limits])
            found = HalfspaceIntersection(halfspaces, interior).intersections
            return np.asarray(rng.permutation(np.unique(found.round(12), axis=0))[:_MOST_VERTICES])
        except QhullError:
            pass
    lower, upper = polytope.bounds()
    directions = rng.standard_normal((_MOST_VERTICES, len(interior))) / (upper - lower)
    points = [polytope.extreme(direction) for direction in directions]
    return np.unique(np.round([point for point in points if point is not None], 12), axis=0)
