"""Passes NumPy arrays to C without copying them."""

import ctypes

import numpy as np

from ..arrays import Array

_CACHE_LINE = 64


def aligned(array: Array) -> Array:
    """A copy that starts on a cache line, so that no vector lies across two."""
    room = np.empty(array.size + _CACHE_LINE // 8)
    first = -room.ctypes.data % _CACHE_LINE // 8
    copy = room[first : first + array.size].reshape(array.shape)
    copy[...] = array
    return copy


class Record:
    """A C struct of 64-bit integers followed by pointers, which keeps its arrays alive."""

    def __init__(self, integers: list[int], arrays: list[Array]) -> None:
        self._arrays = [np.ascontiguousarray(array, dtype=np.float64) for array in arrays]
        layout = [(f"i{k}", ctypes.c_int64) for k in range(len(integers))]
        pointers = [(f"p{k}", ctypes.c_void_p) for k in range(len(arrays))]
        struct = type("Struct", (ctypes.Structure,), {"_fields_": [*layout, *pointers]})
        self._struct = struct(*map(int, integers), *(array.ctypes.data for array in self._arrays))
        self.pointer = ctypes.byref(self._struct)
