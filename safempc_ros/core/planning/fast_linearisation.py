"""The Python side of `planning.c`."""

import ctypes
from functools import lru_cache

import casadi as ca
import numpy as np

from ..arrays import Array
from ..model.prior import Prior
from ..native.build import kernel, load
from ..native.record import Record
from ..safety.system import System
from ..safety.tube import SMOOTHING, Start, Tube
from .linearisation import Linearisation
from .problem import Layout


@lru_cache(maxsize=8)
def _compiled_prior(prior: Prior) -> ctypes.CDLL | None:
    generator = ca.CodeGenerator("prior.c")
    generator.add(prior.function)
    return load(generator.dump())


@lru_cache(maxsize=4)
def _bound_record(tube: Tube) -> Record:
    bound = tube.bound
    return Record(
        [bound.uses_gradient_covariance, bound.uses_mean_jacobian],
        [bound.beta, bound.constant, bound.linear, bound.quadratic, bound.axes],
    )


class CompiledLinearisation(Linearisation):
    """A `Linearisation` that one C call fills, with no allocation."""

    def __init__(
        self,
        system: System,
        layout: Layout,
        with_variance: bool,
        library: ctypes.CDLL,
        prior_address: int,
    ) -> None:
        super().__init__(system, layout, with_variance)
        prior, constraints = system.prior, system.relative_constraints
        n, s, d = prior.outputs, prior.states, len(system.learning.features)
        self._start = Start(np.zeros(s), np.zeros((s, s)), np.zeros(prior.inputs))
        self.variables = np.zeros(layout.size)
        self.library = library
        lower, upper = system.backup.input_bounds
        slots = layout.safety + 1
        self._record = Record(
            [
                n,
                s,
                prior.inputs,
                layout.safety,
                layout.performance,
                layout.shared,
                layout.start > 0,
                layout.size,
                *(len(rows.limits) for rows in constraints),
                with_variance,
                system.lateness_spills,
                prior_address,
            ],
            [
                prior.matrix,
                prior.offset,
                prior.curvature,
                system.timing.jitter * prior.to_lateness,
                system.backup.gain,
                system.origin,
                system.learning.features,
                system.metric,
                system.point_metric,
                upper - lower,
                SMOOTHING * (upper - lower),
                *(part for rows in constraints for part in (rows.normals, rows.limits)),
                *self._start,
                self.variables,
                *vars(self.safety).values(),
                *vars(self.performance).values(),
                self.rows,
                self.row_slope,
                np.zeros(slots * n * (2 + 2 * d + d * d)),
                np.zeros(2 * slots * s * prior.size),
                np.zeros(2 * len(self.rows)),
                np.zeros(prior.function.sz_w()),
            ],
        )

    def arguments(
        self, tube: Tube, start: Start, variables: Array
    ) -> tuple[object, object, object]:
        """Copy the problem in, and return the three structs that the C functions take."""
        posterior = tube.model.posterior.compiled
        assert posterior is not None
        state, noise, previous_input = self._start
        state[:], noise[:], previous_input[:] = start
        self.variables[:] = variables
        return self._record.pointer, posterior.record.pointer, _bound_record(tube).pointer

    def update(self, tube: Tube, start: Start, variables: Array) -> None:
        """Fill every array for these variables."""
        self.library.linearise(*self.arguments(tube, start, variables))


def linearisation(system: System, layout: Layout, with_variance: bool) -> Linearisation:
    """The compiled linearisation, or the NumPy one where there is no compiler."""
    library, address = kernel(), 0
    if library and not system.prior.is_linear:
        generated = _compiled_prior(system.prior)
        address = (ctypes.cast(generated.prior, ctypes.c_void_p).value or 0) if generated else 0
    if library and (address or system.prior.is_linear):
        return CompiledLinearisation(system, layout, with_variance, library, address)
    return Linearisation(system, layout, with_variance)
