"""Lets only one process on this host command a topic at a time.

Topics cannot do this: a message may be late, and silence does not prove that its sender is dead.
File locks can, since the kernel releases them the moment a process ends.
"""

import contextlib
import fcntl
import hashlib
import mmap
import os
import struct
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...errors import SafeMpcError

NOBODY, CONTROLLER, GUARD = 0, 1, 2
_TITLES = {CONTROLLER: "controller", GUARD: "guard"}
# The shared bytes: the holder, whether it stopped, and a note's tick, length and numbers.
_SIZE, _NOTE = 8192, struct.Struct("8xqq")


def _lock(descriptor: int, kind: int, patience: float) -> bool:
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(1e-4)


class CommandLock:
    """`key` names the command topic and its domain. The files live in memory, not on a disk."""

    def __init__(self, key: str, role: int) -> None:
        memory = Path("/dev/shm") if os.access("/dev/shm", os.W_OK) else Path(tempfile.gettempdir())
        stem = memory / f"safempc-{os.getuid()}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        self.role, self._files = role, []
        try:
            for suffix in (NOBODY, role, CONTROLLER + GUARD - role, "active"):
                self._files.append(
                    os.open(f"{stem}.{suffix}", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
                )
            self._shared, self._own, self._peer, self._active = self._files
            os.posix_fallocate(self._shared, 0, _SIZE)
            self._holder = mmap.mmap(self._shared, _SIZE)
            if not _lock(self._own, fcntl.LOCK_EX, 0.2):
                raise SafeMpcError(f"another {_TITLES[role]} on this host already serves {key}")
        except OSError as error:
            self.close()
            raise SafeMpcError(f"cannot create the command lock in {memory}: {error}") from None
        except SafeMpcError:
            self.close()
            raise

    @property
    def holder(self) -> int:
        """Who may command."""
        return self._holder[0]

    @property
    def stopped(self) -> bool:
        """Whether the last command was the stop command, even if its sender died right after."""
        return bool(self._holder[1])

    @stopped.setter
    def stopped(self, value: bool) -> None:
        self._holder[1] = value

    def leave_note(self, tick: int, numbers: Array) -> None:
        """Tell the next holder about a tick. Call it while `frozen`."""
        note = _NOTE.pack(tick, len(numbers)) + numbers.tobytes()
        self._holder[2 : len(note)] = note[2:]

    def note(self) -> tuple[int, Array]:
        """The latest note, and its tick."""
        with self.frozen():
            shared = self._holder[:]
        tick, count = _NOTE.unpack_from(shared)
        return tick, np.frombuffer(shared, offset=_NOTE.size)[:count]

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep the holder from changing. A peer that was stopped in here is not waited for long."""
        _lock(self._shared, fcntl.LOCK_EX, 0.02)
        try:
            yield
        finally:
            fcntl.flock(self._shared, fcntl.LOCK_UN)

    def move(self, target: int, only_from: int | None = None) -> bool:
        """Change the holder. The lock goes to the peer only if that is alive."""
        with self.frozen():
            if only_from not in (None, self.holder) or not (
                target in (NOBODY, self.role) or self.peer_alive()
            ):
                return False
            self._holder[0] = target
        if target == self.role == CONTROLLER:
            _lock(self._active, fcntl.LOCK_EX, 0.02)
        return True

    def release(self) -> None:
        """End a controller's activity, which wakes the guard."""
        fcntl.flock(self._active, fcntl.LOCK_UN)

    def wait_for_controller_to_end(self) -> None:
        """Block while a controller is active. It returns the moment that one hands over or dies."""
        fcntl.flock(self._active, fcntl.LOCK_SH)
        fcntl.flock(self._active, fcntl.LOCK_UN)

    def peer_alive(self) -> bool:
        """Whether a process in the other role exists."""
        if not _lock(self._peer, fcntl.LOCK_SH, 0.0):
            return True
        fcntl.flock(self._peer, fcntl.LOCK_UN)
        return False

    def retire(self) -> None:
        """Stop counting as alive, so that the lock is no longer offered."""
        with self.frozen():
            fcntl.flock(self._own, fcntl.LOCK_UN)

    def close(self) -> None:
        """Release everything."""
        if hasattr(self, "_holder"):
            self._holder.close()
        while self._files:
            os.close(self._files.pop())
