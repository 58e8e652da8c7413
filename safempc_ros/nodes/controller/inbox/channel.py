"""What passes between the controller and its inbox. Reading any of it takes a fixed time."""

import json
import mmap
import os
import socket
import zlib
from typing import Any, BinaryIO

import numpy as np
from scipy.interpolate import PPoly

from ....core.arrays import Array

#: A note's `kind`, and what goes with that.
Note = dict[str, Any]
#: Texts in a note are cut to this many characters.
LONGEST_TEXT = 1000
_LARGEST_NOTE = 8000
# The kernel doubles this. It then holds about ten notes, and a sender of more has to wait, so that
# a flood is thinned out by its topic's depth and does not queue up.
_BUFFER = 4096
_CHECKSUM = 4


class Channel:
    """One end of a socket for notes, each with at most one file."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)

    def send(self, note: Note, file: BinaryIO | None = None) -> None:
        """Raises `BlockingIOError` if the socket does not block and is full."""
        cut = {
            name: value[:LONGEST_TEXT] if isinstance(value, str) else value
            for name, value in note.items()
        }
        data = json.dumps(cut, ensure_ascii=False).encode(errors="replace")
        socket.send_fds(self.socket, [data], [file.fileno()] if file else [])

    def receive(self) -> Note:
        """The next note, with its file mapped as `data`. `ConnectionError` if no more can come."""
        data, files, _, _ = socket.recv_fds(self.socket, _LARGEST_NOTE, 1)
        if not data:
            raise ConnectionError
        note: Note = json.loads(data)
        for file in files:
            note["data"] = mmap.mmap(file, 0, access=mmap.ACCESS_COPY)
            os.close(file)
        return note


def memory_file(*parts: bytes) -> BinaryIO:
    """A file in memory, whose descriptor is sent in no time whatever its size."""
    file = os.fdopen(os.memfd_create("inbox"), "w+b")
    file.writelines(parts)
    file.flush()
    return file


def spline_file(spline: PPoly) -> BinaryIO:
    """For `mapped_spline`, which also needs the shape of its coefficients."""
    return memory_file(spline.c.tobytes(), spline.x.tobytes())


def mapped_spline(data: mmap.mmap, shape: list[int]) -> PPoly:
    """The spline in a file. Nothing is read of it until it is evaluated."""
    numbers, count = np.frombuffer(data), int(np.prod(shape))
    return PPoly.construct_fast(numbers[:count].reshape(shape), numbers[count:])


class Latest:
    """Numbers that one process overwrites and another reads, with no lock. At first they are NaN.

    The reader's side is made with the `descriptor` of the writer's, or the other way round.
    """

    def __init__(self, size: int, descriptor: int | None = None) -> None:
        self._values = np.full(size, np.nan)
        if descriptor is None:
            descriptor = os.memfd_create("latest")
            os.ftruncate(descriptor, _CHECKSUM + self._values.nbytes)
        self.descriptor, self._memory = descriptor, mmap.mmap(descriptor, 0)

    def write(self, values: Array) -> None:
        """Replace all the numbers."""
        data = values.tobytes()
        self._memory[:] = _checksum(data) + data

    def read(self) -> Array:
        """The latest numbers, or the last that were read if they are being replaced just now."""
        whole = self._memory[:]
        if whole[:_CHECKSUM] == _checksum(whole[_CHECKSUM:]):
            self._values = np.frombuffer(whole[_CHECKSUM:])
        return self._values

    def close(self) -> None:
        """Release the memory."""
        self._memory.close()
        os.close(self.descriptor)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM, "little")
