"""All that a fit looks for, as one Gaussian vector, and its conversion to and from a model.

The vector holds the family's parameters, with the dry friction in place of the forces; the mean
lateness of commands; the lead of positions over their velocities; a gain on each input, which is 1
except in a diagnosis; each joint's smooth process at its inducing points, in units in which its
prior is standard normal; and the weights of the unknown forces' curves.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..core.arrays import TINY, Array
from ..core.model.curves import POSITION
from ..core.model.force import Force
from ..core.model.gp import Kernel, Posterior
from ..core.model.learned import Model, Physics
from ..core.safety.system import System
from .forces.basis import ForceBasis
from .forces.terms import Term, stacked

INDUCING_POINTS = 32
# Added to the kernel's diagonal, as a share of it, so that near points can be factorised.
_NUGGET = 1e-7
# The prior deviation of friction that nobody declared, as a share of the input's range, and of
# lateness that nobody declared, as a share of the period.
UNDECLARED_FRICTION = 0.02
_UNDECLARED_LATENESS = 0.1
# Undeclared friction counts if it is this many deviations, and this share of the input's range.
_SIGNIFICANT = 5.0
_MATERIAL = 5e-4


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _NUGGET * values.max(initial=TINY)
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


@dataclass(frozen=True, eq=False)
class Basis:
    """Features whose products give the kernel, exactly at the inducing `points`."""

    kernel: Kernel
    points: Array

    @cached_property
    def factors(self) -> Array:
        """Per output, the Cholesky factor of the kernel at the points."""
        outputs = range(len(self.kernel.variance))
        grams = np.array([self.kernel(j, self.points, self.points) for j in outputs])
        return np.linalg.cholesky(grams * (1 + _NUGGET * np.eye(len(self.points))))

    @cached_property
    def inverses(self) -> Array:
        """Their inverses."""
        eye = np.eye(len(self.points))
        return np.array([solve_triangular(each, eye, lower=True) for each in self.factors])

    def __call__(self, features: Array) -> Array:
        """(points asked, outputs, inducing points)."""
        cross = [self.kernel(j, features, self.points) for j in range(len(self.inverses))]
        return np.asarray((np.array(cross) @ self.inverses.swapaxes(1, 2)).swapaxes(0, 1))


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over the unknowns."""

    system: System
    basis: Basis
    mean: Array
    covariance: Array
    curves: ForceBasis

    @property
    def lateness(self) -> int:
        """Where the lateness is. The parameters come before it."""
        return len(self.system.family.names)

    @property
    def lead(self) -> int:
        """Where the lead is: a position is read so many periods further on than its velocity.

        Euler's method does that, and so does a velocity that is read late. A model has none.
        """
        return self.lateness + 1

    @property
    def gains(self) -> slice:
        """Where the gains are."""
        return slice(self.lead + 1, self.lead + 1 + self.system.prior.inputs)

    @property
    def weights(self) -> slice:
        """Where the smooth processes are, joint after joint."""
        count = len(self.basis.kernel.variance) * len(self.basis.points)
        return slice(self.gains.stop, self.gains.stop + count)

    @property
    def terms(self) -> slice:
        """Where the weights of the curves are."""
        return slice(self.weights.stop, None)

    @cached_property
    def deviation(self) -> Array:
        """Of each unknown."""
        return np.asarray(np.sqrt(np.abs(self.covariance.diagonal())))

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance, with a column for each direction that is in doubt."""
        free = np.flatnonzero(self.deviation > 0)
        scale = self.deviation[free]
        values, vectors = np.linalg.eigh(
            self.covariance[np.ix_(free, free)] / np.outer(scale, scale)
        )
        root = np.zeros((len(self.mean), len(free)))
        root[free] = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
        return root

    @cached_property
    def has_friction(self) -> Array:
        """Per input, whether dry friction is declared, or else is beyond doubt."""
        family = self.system.family
        least = np.maximum(
            _SIGNIFICANT * self.deviation[family.forces], _MATERIAL * self.system.backup.input_range
        )
        return np.asarray((family.friction[:, 1] > 0) | (self.mean[family.forces] > least))

    @classmethod
    def declared(cls, system: System, basis: Basis) -> "Belief":
        """What the plant file says. The end of a range is one deviation from its middle."""
        family, jitter, m = system.family, system.timing.jitter, system.prior.inputs
        mean, deviation = family.middle.copy(), family.radius * ~family.varies
        most = family.friction[:, 1]
        mean[family.forces] = family.friction.mean(axis=1)
        # The declared range includes breakaway, so the friction in motion may lie below it.
        deviation[family.forces] = np.where(
            most > 0, most / 2, UNDECLARED_FRICTION * system.backup.input_range
        )
        count = len(basis.kernel.variance) * len(basis.points)
        lateness = jitter / 2 + _UNDECLARED_LATENESS * system.prior.period
        return cls(
            system,
            basis,
            np.r_[mean, jitter / 2, 0.0, np.ones(m), np.zeros(count)],
            np.diag(np.r_[deviation, lateness, np.zeros(1 + m), np.ones(count)] ** 2),
            ForceBasis.none(system.prior.outputs // 2),
        )

    def with_any_lead(self) -> "Belief":
        """One that the data may give a lead of about a period."""
        covariance = self.covariance.copy()
        covariance[self.lead, self.lead] = 1.0
        return replace(self, covariance=covariance)

    def with_curves(self, curves: ForceBasis) -> "Belief":
        """With standard normal weights for these, in place of none."""
        return replace(self, curves=replace(curves, factors=curves.factors[..., :0])).with_terms(
            curves.factors
        )

    def with_terms(self, factors: Array, variance: float = 1.0) -> "Belief":
        """With more weights for the curves, which are independent and have a mean of 0."""
        count = factors.shape[-1]
        return replace(
            self,
            curves=self.curves.extended(factors),
            mean=np.pad(self.mean, (0, count)),
            covariance=block_diag(self.covariance, variance * np.eye(count)),
        )

    def with_force(self, force: Force, curves: ForceBasis | None = None) -> "Belief":
        """With a learned force in place of none, on its own grid or that of other `curves`."""
        if curves is None:
            curves = ForceBasis(force.grid, force.mean, force.coupling[..., :0], force.novelty)
        coupled = np.flatnonzero(force.coupling.any(axis=(0, 1, 2)))
        terms = [
            Term(joint, kind, _root(force.covariance[joint, kind]))
            for joint, kind in np.ndindex(force.mean.shape[:2])
        ]
        factors = np.concatenate(
            [force.coupling[..., coupled], stacked(terms, len(force.mean))], -1
        )
        offset, factors = (curves.taken_from(force.grid, each) for each in (force.mean, factors))
        belief = self.with_curves(replace(curves, offset=offset, factors=factors))
        # The first weights are the parameters' own errors.
        rows = np.r_[: len(self.mean), coupled]
        belief.covariance[: len(rows), : len(rows)] = self.covariance[np.ix_(rows, rows)]
        return belief

    @classmethod
    def of(cls, system: System, model: Model, curves: ForceBasis | None = None) -> "Belief":
        """What a model with physics and inducing points says. `curves` may bring another grid."""
        assert model.physics is not None
        posterior, physics = model.posterior, model.physics
        belief = cls.declared(system, Basis(posterior.kernel, posterior.points))
        mean, covariance, count = belief.mean, belief.covariance, len(posterior.points)
        known = np.flatnonzero(
            (physics.covariance.diagonal() > 0) & (covariance.diagonal() > 0)[: belief.lateness]
        )
        mean[known] = physics.mean[known]
        covariance[np.ix_(known, known)] = physics.covariance[np.ix_(known, known)]
        for j, factor in enumerate(belief.basis.factors):
            own = slice(belief.gains.stop + j * count, belief.gains.stop + (j + 1) * count)
            explained = posterior.whitener[j] @ factor
            mean[own] = factor.T @ posterior.weights[j]
            covariance[own, own] -= explained.T @ explained
        if model.force is not None:
            return belief.with_force(model.force, curves)
        return belief if curves is None else belief.with_curves(curves)

    @cached_property
    def controls(self) -> Array | None:
        """The control points of the mean force, if it can be other than 0."""
        curves = self.curves
        if not (curves.size or curves.offset.any()):
            return None
        return curves.controls(self.mean[self.terms])

    def curves_at(self, arguments: Array) -> tuple[Array, Array]:
        """Each joint's mean force at rows of arguments, and its slope in the weights."""
        means = self.curves.grid.basis(arguments).of(self.curves.controls(self.mean[self.terms]))[0]
        return means.sum(axis=-1), self.curves.features(arguments)

    def without_doubtful_friction(self) -> "Belief":
        """Given that there is none, so that the curves take over what it stood for."""
        first = self.system.family.forces.start
        doubtful = first + np.flatnonzero(
            ~self.has_friction & (self.deviation[first : self.lateness] > 0)
        )
        return self.given(doubtful, np.zeros(len(doubtful)))

    def given(self, which: Array, values: Array) -> "Belief":
        """Once some unknowns that are in doubt are known to have these values."""
        gain = np.linalg.solve(self.covariance[np.ix_(which, which)], self.covariance[which])
        mean = self.mean + (values - self.mean[which]) @ gain
        covariance = self.covariance - self.covariance[:, which] @ gain
        mean[which], covariance[which], covariance[:, which] = values, 0.0, 0.0
        return replace(self, mean=mean, covariance=covariance)

    @property
    def outside(self) -> Array:
        """The physical parameters whose means lie outside their ranges."""
        family, own = self.system.family, self.system.family.physical
        beyond = (self.mean[own] < family.lower[own]) | (self.mean[own] > family.upper[own])
        return np.flatnonzero(beyond & (self.deviation[own] > 0))

    def force(self) -> Force:
        """The curves alone, with no noise and no bound.

        The means of those of speed and input are moved to be 0 at their centres.
        """
        curves, terms = self.curves, self.terms
        mean = curves.controls(self.mean[terms])
        levels = curves.grid.basis(curves.grid.centre).of(mean)[0]
        levels[:, POSITION] -= levels.sum(axis=1)
        mean -= levels[:, :, None]
        learned = np.flatnonzero(self.deviation[self.system.family.physical] > 0)
        scale, across = self.deviation[learned], self.covariance[terms, learned]
        correlation = self.covariance[np.ix_(learned, learned)] / np.outer(scale, scale)
        by_parameters = np.zeros((curves.size, self.lateness))
        by_parameters[:, learned] = (
            across / scale @ np.linalg.pinv(correlation, 1e-12, True) / scale
        )
        left = self.covariance[terms, terms] - by_parameters[:, learned] @ across.T
        factors, none = curves.anchored(left), np.zeros(len(mean))
        covariance = factors @ left @ factors.swapaxes(2, 3)
        novelty = curves.mirrored_novelty()
        return Force(curves.grid, mean, factors @ by_parameters, covariance, novelty, none, none)

    def with_kernel(self, kernel: Kernel) -> "Belief":
        """The same mean function, in the units of another kernel."""
        basis, mean = Basis(kernel, self.basis.points), self.mean.copy()
        values = self.basis.factors @ mean[self.weights].reshape(len(kernel.variance), -1, 1)
        mean[self.weights] = (basis.inverses @ values).ravel()
        return replace(self, basis=basis, mean=mean)

    def physics(self) -> Physics:
        """The parameters alone. Friction that is neither declared nor beyond doubt is left out."""
        kept, size = np.ones(self.lateness), self.lateness
        kept[self.system.family.forces] = self.has_friction
        return Physics(
            self.mean[:size] * kept,
            self.covariance[:size, :size] * np.outer(kept, kept),
            self.system.family.names,
        )

    def posterior(self) -> Posterior:
        """The processes alone."""
        basis, outputs = self.basis, len(self.basis.kernel.variance)
        count, joints = len(basis.points), np.arange(outputs)
        blocks = self.covariance[self.weights, self.weights].reshape(outputs, count, outputs, count)
        values, vectors = np.linalg.eigh(np.eye(count) - blocks[joints, :, joints])
        explained = (vectors * np.sqrt(np.clip(values, 0, 1))[:, None]).swapaxes(1, 2)
        # A QR factorisation of the mirrored matrix gives a lower triangular root.
        lower = np.flip(np.linalg.qr(explained[:, :, ::-1], mode="r"), (1, 2))
        weights = (self.mean[self.weights].reshape(outputs, 1, count) @ basis.inverses)[:, 0]
        summary = weights, np.tril(lower @ basis.inverses)
        noise = self.system.noise_floor[1::2]
        return Posterior(basis.kernel, noise, basis.points, np.zeros((0, outputs)), summary)
