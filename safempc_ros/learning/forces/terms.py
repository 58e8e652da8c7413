"""Which small processes make up each joint's unknown force: the marginal likelihood chooses.

A *term* is a Gaussian process on one curve's control points: a constant, a straight line, or a
Matern process with some length scale. The data's evidence is quadratic in the control points, so a
term's marginal likelihood is exact and takes no pass over the data.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...core.arrays import Array
from ...core.model.curves import KINDS, KNOTS, POSITION, Grid
from ...core.model.gp import Kernel

# The length scales that are tried, in knots, and the deviations, as shares of the force's scale.
_LENGTHS = (2.0, 4.0, 8.0, 16.0, 32.0)
_DEVIATIONS = np.geomspace(1e-3, 1.0, 31)
#: A term must make the data more likely by this many nats, since many are tried.
LEAST_GAIN = 8.0
# A process keeps the directions that hold more than this share of its variance.
_KEPT = 1e-6
_MOST_TERMS_PER_JOINT = 5
# A declared force has a constant whatever the data, with a deviation of this share of its bound.
# Otherwise a plant that has stood in one pose would seem to know its mass.
_STANDING = 1 / 3


class Term(NamedTuple):
    """The control points of one curve are `factor` times standard normal weights."""

    joint: int
    kind: int
    factor: Array

    @property
    def knots(self) -> slice:
        """Where its curve is among all control points."""
        first = (self.joint * KINDS + self.kind) * KNOTS
        return slice(first, first + KNOTS)


class Likelihood(NamedTuple):
    """Its logarithm is w' vector - w' matrix w / 2, in all control points w."""

    matrix: Array
    vector: Array

    def given(self, root: Array, keep: slice = slice(None)) -> "Likelihood":
        """Of what is added, once `root` times standard normal weights is allowed for."""
        pulled = root.T @ self.matrix
        precision = pulled @ root
        precision[np.diag_indices(len(precision))] = 1 + (1 + 1e-12) * precision.diagonal()
        factor = np.linalg.cholesky(precision)
        half = solve_triangular(factor, pulled[:, keep], lower=True)
        white = solve_triangular(factor, root.T @ self.vector, lower=True)
        return Likelihood(self.matrix[keep, keep] - half.T @ half, self.vector[keep] - white @ half)

    def gains(self, term: Term, sizes: Array) -> Array:
        """What a term adds to the marginal log-likelihood, if it is multiplied by each size."""
        own, factor = term.knots, term.factor
        values, vectors = np.linalg.eigh(factor.T @ self.matrix[own, own] @ factor)
        values, pulls = np.maximum(values, 0.0), self.vector[own] @ factor @ vectors
        variances = sizes[:, None] ** 2
        fitted = variances * pulls**2 / (1 + variances * values)
        return np.asarray((fitted - np.log1p(variances * values)).sum(axis=1) / 2)


def stacked(terms: list[Term], joints: int) -> Array:
    """`ForceBasis.factors` for some terms."""
    columns = [np.zeros((joints * KINDS * KNOTS, 0))]
    for term in terms:
        columns.append(np.zeros((len(columns[0]), term.factor.shape[1])))
        columns[-1][term.knots] = term.factor
    return np.hstack(columns).reshape(joints, KINDS, KNOTS, -1)


@cache
def matern_factor(length: float) -> Array:
    """A root of the Matern-5/2 kernel between the knots, with a variance of 1."""
    knots, one = np.arange(KNOTS, dtype=float)[:, None], np.ones((1, 1))
    values, vectors = np.linalg.eigh(Kernel(one[0], length * one, 0 * one)(0, knots, knots))
    kept = values > _KEPT * KNOTS
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def _plain_terms(grid: Grid, joint: int, kinds: list[int]) -> list[Term]:
    """A constant of size 1, and for each curve a line that rises by 2 over its knots."""
    terms = [Term(joint, POSITION, np.ones((KNOTS, 1)))]
    for kind in kinds:
        knots = grid.knots[joint, kind]
        terms.append(Term(joint, kind, (2 * (knots - knots.mean()) / np.ptp(knots))[:, None]))
    return terms


def standing_terms(bounds: Array) -> list[Term]:
    """Those of the joints that declare a bound."""
    return [
        Term(joint, POSITION, np.full((KNOTS, 1), _STANDING * bounds[joint]))
        for joint in np.flatnonzero(bounds).tolist()
    ]


def _best(likelihood: Likelihood, shapes: list[Term], scale: float) -> tuple[float, Term]:
    gains = np.array([likelihood.gains(each, scale * _DEVIATIONS) for each in shapes])
    shape, size = np.unravel_index(np.nan_to_num(gains).argmax(), gains.shape)
    best = shapes[shape]
    return float(gains[shape, size]), best._replace(factor=scale * _DEVIATIONS[size] * best.factor)


def chosen_terms(likelihood: Likelihood, grid: Grid, used: Array, scales: Array) -> list[Term]:
    """The best is added as long as one gains enough. Each is then chosen anew beside the others.

    `scales` is the largest force that is expected on each joint, or 0 for none.
    """
    shapes = {}
    for joint in np.flatnonzero(scales).tolist():
        kinds = np.flatnonzero(used[joint]).tolist()
        shapes[joint] = _plain_terms(grid, joint, kinds)
        shapes[joint] += [Term(joint, k, matern_factor(each)) for k in kinds for each in _LENGTHS]

    def best_beside(terms: list[Term], joints: list[int]) -> list[Term]:
        left = likelihood.given(stacked(terms, len(scales)).reshape(len(likelihood.vector), -1))
        found = [_best(left, shapes[joint], scales[joint]) for joint in joints]
        gain, term = max(found, key=lambda pair: pair[0])
        return [*terms, term] if gain > LEAST_GAIN else terms

    terms: list[Term] = []
    for _ in range(_MOST_TERMS_PER_JOINT * len(shapes)):
        count, terms = len(terms), best_beside(terms, list(shapes))
        if len(terms) == count:
            break
    for _ in range(len(terms) if len(terms) > 1 else 0):
        terms = best_beside(terms[1:], [terms[0].joint])
    return terms
