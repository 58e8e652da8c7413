"""The Python side of the tube, the estimator and the certifier in C. It only lays numbers out."""

import ctypes
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...model.gp import Posterior
from ...model.period import Period
from ...native.build import kernel
from ...native.record import Record, address, aligned, pointer
from ..backup import Backup
from ..sensors import Noise
from ..sets import Polytope
from .backup_records import backup_record, band_record, sizes_of

if TYPE_CHECKING:
    from ..system import System
    from ..tube import Tube

_BLOCK, _GROUP = 16, 5  # As in posterior.c.


def library_for(backup: Backup, noise: Noise, read: int) -> ctypes.CDLL | None:
    """The kernel for a plant's sizes. Each output of its posterior reads `read` features."""
    sizes = sizes_of(backup) | {"SENSED": len(noise.seen), "READ": read}
    return kernel(sizes) if backup.family.dynamics.library else None


def rows_record(rows: Polytope) -> Record:
    """The rows of a polytope."""
    return Record(
        "safety/fast/tube.c",
        "Rows",
        count=len(rows.limits),
        normals=rows.normals.T,
        limits=rows.limits,
    )


def _period_record(period: Period) -> Record:
    arrays = "lateness", "timings", "counts", "shares", "acting", "leads"
    return Record(
        "safety/fast/tube.c",
        "Period",
        cases=len(period.timings),
        points=len(period.shares),
        most_substeps=int(period.counts.sum(axis=1).max()),
        **{name: getattr(period, name) for name in arrays},
    )


@lru_cache(maxsize=8)
def _system_records(system: "System") -> tuple[Record, Record]:
    noise, dynamics = system.noise, system.family.dynamics
    limits = Record(
        "safety/fast/tube.c",
        "System",
        backup=backup_record(system.backup),
        period=_period_record(Period(dynamics, system.timing.jitter)),
        on_input=rows_record(system.input_constraints),
        on_state=rows_record(system.region),
        on_terminal=rows_record(system.terminal.rows),
        tube_gain=system.tube_gain,
        has_feedback=bool(system.tube_gain.any()),
        calm=system.remainder.domain.rests[0],
        motion=system.remainder.domain.motion_weights,
        metric=system.metric,
        point_metric=system.point_metric,
        to_lateness=system.to_lateness,
        graded_curvature=system.remainder.graded_curvature,
        bulge_slope=system.remainder.bulge_slope,
    )
    sensors = Record(
        "safety/fast/estimator.c",
        "Sensors",
        filtering=system.learning.physics,
        metric=system.reading_metric,
        all_direct=bool(noise.direct.all()),
        acting=dynamics.continuous + dynamics.inputs * dynamics.acting_last,
        **{name: getattr(noise, name) for name in ("reported", "seen", "gaussian", "bounded")},
        gain=system.observer.gain,
        error=system.noise_shape,
        steady_time=np.array([system.steady_time]),
    )
    return limits, sensors


@lru_cache(maxsize=4)
def _posterior_arrays(system: "System", posterior: Posterior) -> dict[str, Any]:
    """What the kernel only reads, so that all tubes of a model can share it."""
    (n, count, _), hyper = posterior.read.shape, posterior.kernel
    extra, columns = -count % _BLOCK, system.learning.features[hyper.columns]
    square = np.pad(posterior.whitener, ((0, 0), (0, extra), (0, extra)))
    # The lower triangle, in the order in which the kernel reads it.
    panels = [
        square[:, end - _BLOCK : end, :end].transpose(0, 2, 1).reshape(n, -1)
        for end in range(_BLOCK, count + extra + 1, _BLOCK)
    ]
    return {
        "outputs": n,
        "count": count + extra,
        "columns": columns,
        "origin": system.origin[columns],
        "points": aligned(np.pad(posterior.read.transpose(0, 2, 1), ((0, 0), (0, 0), (0, extra)))),
        "variance": hyper.variance,
        "inverse_scales": 1 / hyper.length_scales,
        "linear": hyper.linear_variance,
        "weights": aligned(np.pad(posterior.weights, ((0, 0), (0, extra)))),
        "ramps": posterior.ramps,
        "whitener": aligned(np.hstack([np.zeros((n, 0)), *panels])),
    }


def _posterior_record(system: "System", posterior: Posterior) -> Record:
    """With room to work in of its own, since two threads may use one model."""
    shared = _posterior_arrays(system, posterior)
    work = np.zeros(2 * (posterior.read.shape[2] + 1 + _GROUP) * shared["count"])
    return Record("model/posterior.c", "Posterior", **shared, work=aligned(work))


class CompiledTube:
    """One tube in C. Not for use from two threads at once."""

    def __init__(self, library: ctypes.CDLL, tube: "Tube") -> None:
        system, bound, equations = tube.system, tube.bound, tube.dynamics.library
        assert equations is not None
        (limits, self._sensors), self.library = _system_records(system), library
        own: dict[str, Any] = {"generators": bound.generators.T, "band": band_record(bound.band)}
        self.record = Record(
            "safety/fast/tube.c",
            "Tube",
            **vars(bound) | own,
            system=limits,
            posterior=_posterior_record(system, tube.model.posterior),
            **{name: address(getattr(equations, name)) for name in ("rate", "flow", "step")},
            effect=tube.effect.T,
            products=Record(
                "safety/fast/tube.c",
                "Products",
                **vars(tube.products),
                tilted=len(tube.products.main),
            ),
            slope_error=tube.slope_error,
            curvature=tube.curvature,
            late_curvature=tube.late_curvature,
        )
        n, s, m = self._sizes = system.prior.outputs, system.prior.states, system.prior.inputs
        p, longest = len(bound.parameters), system.planner.safety_horizon
        estimate, review = system.estimate_shapes, [(), (n,), (n, p)]
        shapes, self._known = [*estimate, *review], len(estimate)
        # The outcome of `advance`, as one structured value whose fields are views.
        self._layout = np.dtype([(f"f{k}", float, shape) for k, shape in enumerate(shapes)])
        self._outcome = np.zeros(1, self._layout)
        self._tick = np.zeros(sum(map(math.prod, estimate)) + m + n + 3)
        self._start, self._given = np.zeros(s + 2 * s * s + m), np.zeros(n + longest * m)
        self._plan, self._blind = np.zeros(n + m + (longest + 1) * (s + s * s + m * m)), np.zeros(n)
        self._pointers = [
            pointer(each)
            for each in (self._tick, self._outcome, self._start, self._given, self._plan)
        ]

    def advance(
        self,
        last: Sequence[Array],
        applied: Array,
        measured: Array | None,
        age: float,
        trusted: bool,
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The fields of `Estimate` and of `Review`."""
        fresh = measured is not None
        given = *last, applied, measured if fresh else self._blind, (age, fresh, trusted)
        np.concatenate(given, axis=None, out=self._tick)  # type: ignore[arg-type]
        self.library.advance(self.record.pointer, self._sensors.pointer, *self._pointers[:2])
        fields: Any = self._outcome.copy().item()
        return fields[: self._known], fields[self._known :]

    def certify(
        self, start: Sequence[Array], inputs: Array, position: Array
    ) -> tuple[Array, Array, Array, Array] | None:
        """The centres, shapes, input shapes and rest point of a plan that is certified."""
        (n, s, m), steps, (*_, begin, given, plan) = self._sizes, len(inputs), self._pointers
        np.concatenate(start, axis=None, out=self._start)
        np.concatenate(
            (position, inputs), axis=None, out=self._given[: position.size + inputs.size]
        )
        if not self.library.certify(self.record.pointer, begin, given, steps, plan):
            return None
        numbers = self._plan[: n + m + (steps + 1) * (s + s * s + m * m)].copy()
        rows = numbers[n + m :].reshape(steps + 1, -1)
        shapes, input_shapes = rows[:, s : s + s * s], rows[:-1, s + s * s :]
        return (
            rows[:, :s],
            shapes.reshape(-1, s, s),
            input_shapes.reshape(-1, m, m),
            numbers[: n + m],
        )


def compile_tube(tube: "Tube") -> CompiledTube | None:
    """Lay a tube out for the kernel, if there is one."""
    library = library_for(tube.system.backup, tube.system.noise, tube.columns.shape[1])
    return CompiledTube(library, tube) if library and tube.dynamics.library else None
