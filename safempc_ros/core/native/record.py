"""Passes NumPy arrays to C without copying them."""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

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


def pointer(array: Array) -> ctypes.c_void_p:
    """The address of an array that outlives it."""
    return ctypes.c_void_p(array.ctypes.data)


def address(function: Any) -> int:
    """The address of a library's function."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@cache
def _members(source: str, struct: str) -> tuple[str, ...]:
    text = re.sub(r"/\*.*?\*/", "", (Path(__file__).parent.parent / source).read_text(), flags=re.S)
    (body,) = re.findall(rf"typedef struct {{([^}}]*)}} {struct};", text)
    return tuple(re.findall(r"(\w+)\s*[,;]", body))


class Record:
    """A struct of a C file in `core`, filled by name. It keeps what it points to alive.

    Its members must be 64-bit integers, pointers to doubles or pointers to other records.
    """

    def __init__(self, source: str, struct: str, **members: "int | Array | Record") -> None:
        names = _members(source, struct)
        if set(names) != set(members):
            raise TypeError(f"{struct} differs in {sorted(set(names) ^ set(members))}")
        self._kept = [
            np.ascontiguousarray(value, dtype=np.float64)
            if isinstance(value, np.ndarray)
            else value
            for value in map(members.__getitem__, names)
        ]
        self._words = np.array([_word(value) for value in self._kept], dtype=np.int64)
        self.pointer = pointer(self._words)


def _word(value: "int | Array | Record") -> int:
    if isinstance(value, Record):
        return value.pointer.value or 0
    return value.ctypes.data if isinstance(value, np.ndarray) else int(value)
