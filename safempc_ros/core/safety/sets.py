"""Polytopes and ellipsoids.

An ellipsoid is a centre p and a shape matrix Q: the set p + Q^(1/2) v with |v| <= 1.
Q may be singular. At these sizes `dot` takes half the time of `@`, so hot paths use it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dsygv
from scipy.optimize import linprog

from ..arrays import TINY, Array

# Each gives an ellipsoid around a sum of two. A point outside any of them is outside the sum.
_SPLITS = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.98])[:, None]


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points x with `normals @ x <= limits`. Each row has a label for messages."""

    normals: Array
    limits: Array
    labels: tuple[str, ...]

    @classmethod
    def box(cls, lower: Array, upper: Array, names: Sequence[str]) -> "Polytope":
        """Bounds per coordinate. Infinite ones give no row."""
        eye = np.eye(len(names))
        normals, limits = np.vstack([eye, -eye]), np.concatenate([upper, -lower])
        labels = [f"{name} <= {bound:g}" for name, bound in zip(names, upper, strict=True)]
        labels += [f"{name} >= {bound:g}" for name, bound in zip(names, lower, strict=True)]
        return cls(normals, limits, tuple(labels)).select(np.isfinite(limits))

    def select(self, keep: Array) -> "Polytope":
        """The rows where `keep` is true."""
        labels = tuple(label for label, kept in zip(self.labels, keep, strict=True) if kept)
        return Polytope(self.normals[keep], self.limits[keep], labels)

    def intersect(self, other: "Polytope") -> "Polytope":
        """The points in both."""
        return Polytope(
            np.vstack([self.normals, other.normals]),
            np.concatenate([self.limits, other.limits]),
            self.labels + other.labels,
        )

    def embed(self, size: int, first: int = 0) -> "Polytope":
        """The same rows on coordinates `first`... of a space with `size` coordinates."""
        normals = np.zeros((len(self.limits), size))
        normals[:, first : first + self.normals.shape[1]] = self.normals
        return Polytope(normals, self.limits, self.labels)

    def relative_to(self, point: Array) -> "Polytope":
        """The same set, scaled so that every row has a slack of 1 at an interior point."""
        slack = -self.excess(point)
        return Polytope(self.normals / slack[:, None], self.limits / slack, self.labels)

    def excess(self, points: Array) -> Array:
        """By how much each point (last axis) breaks each row. Negative inside."""
        return np.asarray(points.dot(self.normals.T) - self.limits)

    @cached_property
    def _products(self) -> Array:
        """h h' of each row, flattened into a column."""
        return np.einsum("ri,rj->ijr", self.normals, self.normals).reshape(-1, len(self.limits))

    def spread(self, shapes: Array) -> Array:
        """How far each ellipsoid reaches from its centre along each row: sqrt(h' Q h)."""
        squared = shapes.reshape(*shapes.shape[:-2], -1).dot(self._products)
        return np.asarray(np.sqrt(np.maximum(squared, 0.0)))

    def contains(self, point: Array) -> bool:
        """False for a point with a NaN."""
        return bool(np.isfinite(point).all() and (self.excess(point) <= 0).all())

    def distance(self, point: Array) -> float:
        """Distance beyond the most violated facet. Negative inside."""
        return float(np.max(self.excess(point) / np.linalg.norm(self.normals, axis=1)))

    def extreme(self, direction: Array) -> Array | None:
        """The point furthest along a direction, or None if the set is unbounded or empty."""
        result = linprog(-direction, self.normals, self.limits, bounds=(None, None))
        return np.asarray(result.x) if result.status == 0 else None

    def is_empty(self) -> bool:
        """Whether no point meets every row."""
        nothing = np.zeros(self.normals.shape[1])
        return self.extreme(nothing) is None

    def bounds(self) -> tuple[Array, Array]:
        """The bounding box of a set that is not empty. Infinite where it is unbounded."""

        def reach(direction: Array) -> float:
            point = self.extreme(direction) if len(self.limits) else None
            return np.inf if point is None else float(point @ direction)

        eye = np.eye(self.normals.shape[1])
        return np.array([-reach(-row) for row in eye]), np.array([reach(row) for row in eye])


def image(matrix: Array, shape: Array) -> Array:
    """The shape of an ellipsoid under a linear map, A Q A'."""
    return np.asarray(matrix.dot(shape).dot(matrix.T))


def size_of(shape: Array, metric: Array) -> float:
    """One number for how large an ellipsoid is: sqrt(trace(metric Q))."""
    return math.sqrt(abs(float(np.vdot(metric, shape))) + TINY)


def half_widths(shape: Array) -> Array:
    """How far an ellipsoid reaches along each coordinate."""
    return np.asarray(np.sqrt(np.abs(shape.diagonal())))


def minkowski_sum(first: Array, second: Array, metric: Array) -> Array:
    """The shape of an ellipsoid around the sum of two.

    (a + b)(Q1 / a + Q2 / b) is an outer bound for any a, b > 0. The weights used here give the
    smallest trace(metric Q).
    """
    a, b = size_of(first, metric), size_of(second, metric)
    return np.asarray(first * (1 + b / a) + second * (1 + a / b))


def zonotope_shape(generators: Array, metric: Array) -> Array:
    """The shape of an ellipsoid around {G v: |v_i| <= 1}, with the smallest trace(metric Q).

    The set is the sum of one segment per column. A box with p equal sides b gives p diag(b^2).
    """
    generators = generators[:, generators.any(axis=0)]
    lengths = np.sqrt(np.abs(generators.T.dot(metric).dot(generators).diagonal()) + TINY)
    return np.asarray((generators * (sum(lengths.tolist()) / lengths)).dot(generators.T))


def ellipsoid_norm(offset: Array, shape: Array) -> float:
    """sqrt(d' Q^-1 d): at most 1 for an offset inside the ellipsoid."""
    return float(np.sqrt(offset @ np.linalg.solve(shape + TINY * np.eye(len(offset)), offset)))


def sum_norm(offset: Array, first: Array, second: Array) -> float:
    """Like `ellipsoid_norm`, for the sum of two ellipsoids. Above 1, the offset is outside it."""
    # Where both shapes are diagonal, each outer ellipsoid's norm is a plain sum.
    whole = first + second
    whole.flat[:: len(offset) + 1] += TINY
    shares, axes, failed = dsygv(first, whole)
    if failed:
        return math.inf
    outer = shares / _SPLITS + (1 - shares) / (1 - _SPLITS)
    return math.sqrt(max(np.reciprocal(outer).dot(offset.dot(axes) ** 2).tolist()))


def eigenvalue_bounds(forms: Array, shapes: Array) -> Array:
    """At least the maximum of d' M d over the ellipsoid Q, for each M: trace((M Q)^32)^(1/32)."""
    product = forms @ shapes
    trace = np.abs(np.einsum("kii->k", product)) + TINY
    power = np.linalg.matrix_power(product / trace[:, None, None], 32)
    return np.asarray(trace * np.abs(np.einsum("kii->k", power)) ** (1 / 32))
