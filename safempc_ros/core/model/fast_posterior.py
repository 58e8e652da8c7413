"""The Python side of `posterior.c`."""

import ctypes

import numpy as np

from ..arrays import Array
from ..native.build import kernel
from ..native.record import Record, aligned

_BLOCK = 16
_GROUP = 5


class CompiledPosterior:
    """Evaluates one posterior. Not for use from two threads at once."""

    def __init__(self, library: ctypes.CDLL, points: Array, *parameters: Array) -> None:
        variance, length_scales, linear, weights, ramps, whitener = parameters
        (count, d), n = points.shape, len(variance)
        extra = -count % _BLOCK
        padded = count + extra
        square = np.pad(whitener, ((0, 0), (0, extra), (0, extra)))
        # The lower triangle, in the order in which the kernel reads it.
        panels = [
            square[:, end - _BLOCK : end, :end].transpose(0, 2, 1).reshape(n, -1)
            for end in range(_BLOCK, padded + 1, _BLOCK)
        ]
        self._point = np.zeros(d)
        self._result = np.zeros(n * (2 + 2 * d + d * d))
        self._cuts = np.cumsum([n, n * d, n, n * d]).tolist()
        self._shape = n, d
        self.record = Record(
            [n, d, padded],
            [
                aligned(np.pad(points.T, ((0, 0), (0, extra)))),
                variance,
                1 / length_scales,
                linear,
                aligned(np.pad(weights, ((0, 0), (0, extra)))),
                ramps,
                aligned(np.hstack([np.zeros((n, 0)), *panels])),
                aligned(np.zeros(2 * (d + 1 + _GROUP) * padded)),
                self._point,
                self._result,
            ],
        )
        self._evaluate = library.posterior_at_point

    def __call__(self, point: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The fields of `gp.Local`."""
        self._point[:] = point
        self._evaluate(self.record.pointer)
        result, (a, b, c, e), (n, d) = self._result.copy(), self._cuts, self._shape
        return (
            result[:a],
            result[a:b].reshape(n, d),
            result[b:c],
            result[c:e].reshape(n, d),
            result[e:].reshape(n, d, d),
        )


def compile_posterior(points: Array, *parameters: Array) -> CompiledPosterior | None:
    """Lay a posterior out for the kernel, if there is one."""
    library = kernel()
    return CompiledPosterior(library, points, *parameters) if library else None
