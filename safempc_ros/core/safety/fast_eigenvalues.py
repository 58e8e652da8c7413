"""The Python side of `eigenvalues.c`."""

import ctypes

import numpy as np

from ..arrays import Array


def compiled_eigenvalues(library: ctypes.CDLL, forms: Array, shape: Array) -> Array:
    """`sets.largest_eigenvalues` in one call."""
    count, size = len(forms), len(shape)
    matrices, ellipsoid = forms.tobytes(), shape.tobytes()
    if len(ellipsoid) != 8 * size * size or len(matrices) != count * len(ellipsoid):
        raise ValueError("the forms and the shape must be square float matrices of one size")
    largest = (ctypes.c_double * count)()
    library.largest_eigenvalues(count, size, matrices, ellipsoid, largest)
    return np.frombuffer(bytes(largest))
