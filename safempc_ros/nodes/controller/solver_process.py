"""Runs the solver in a process of its own, so that it can be late, hang or die without harm."""

import os
import select
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from ...core.arrays import Array
from ...core.model.learned import Model
from ...core.planning.problem import Request, Solution
from ...core.safety.controller import SolverUnavailableError
from ...core.safety.tube import Tube
from ...plants.settings import Settings
from .solver_worker import LARGEST_MESSAGE

START_TIMEOUT = 120.0
_RESTART_PAUSE = 1.0


class SolverProcess:
    """A `Solver` that answers by `deadline`, on the monotonic clock, or raises.

    A worker that stays silent for `patience` seconds is replaced. `on_start` gets each process id.
    Each model comes with its file, which this object closes.
    """

    def __init__(
        self,
        settings: Settings,
        model: Model,
        file: BinaryIO,
        patience: float,
        on_start: Callable[[int], None],
    ) -> None:
        self._settings = os.fdopen(os.memfd_create("settings"), "w")
        self._settings.write(settings.to_json())
        self._settings.flush()
        self._patience, self._on_start = patience, on_start
        self._file, self._number = file, 0
        #: The numbers of the models that the worker has. The one before may still be in force.
        self._numbers = {model: 0}
        self._ended: list[subprocess.Popen[bytes]] = []
        self.deadline, self.missed, self.evaluations, self.restarts = 0.0, False, 0, 0
        #: When the solver starts no further evaluation.
        self.wrap_up = 0.0
        self._start()

    def _start(self) -> None:
        self._channel, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._models, far_models = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._channel.setblocking(False)
        self._models.setblocking(False)
        self._offer(self._file, self._number)
        self._numbers = dict(list(self._numbers.items())[-1:])
        files = far.fileno(), far_models.fileno(), self._settings.fileno()
        with far, far_models:
            # In its own session, so that Ctrl-C leaves it to the controller to end it.
            self._process = subprocess.Popen(
                [sys.executable, "-m", f"{__package__}.solver_worker", *map(str, files)],
                pass_fds=files,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self.ready, self._broken, self._started = False, False, time.monotonic()
        self._asked: float | None = self._started

    def _offer(self, model: BinaryIO, number: int) -> None:
        socket.send_fds(self._models, [b"%d" % number], [model.fileno()])
        self._offered = number

    def _receive(self, deadline: float) -> Array | None:
        if not select.select([self._channel], [], [], max(deadline - time.monotonic(), 0.0))[0]:
            return None
        try:
            data = self._channel.recv(LARGEST_MESSAGE)
        except OSError:
            data = b""
        if not data:
            self._broken = True
            return None
        if not self.ready:
            self._on_start(self._process.pid)
        self.ready, self._asked = True, None
        return np.frombuffer(data)

    def wait_until_ready(self) -> None:
        """Block until the worker can take problems."""
        if not self.ready and self._receive(self._started + START_TIMEOUT) is None:
            raise SolverUnavailableError("the solver's process did not start")

    def switch_to(self, model: Model, file: BinaryIO) -> bool:
        """Have the worker load a model. Ask again until true: then it solves with that one."""
        number = self._number + 1
        try:
            if self._offered != number:
                self._offer(file, number)
            if self._models.recv(LARGEST_MESSAGE) != b"%d" % number:
                return False
        except OSError:  # No answer yet, or the worker is gone and its successor will be asked.
            return False
        self._file.close()
        self._file, self._number = file, number
        self._numbers = dict(list(self._numbers.items())[-1:]) | {model: number}
        return True

    def solve(self, tube: Tube, request: Request) -> Solution:
        """Propose inputs for one step."""
        self.missed = True
        if self._asked is not None:
            self._receive(0.0)  # An answer to an earlier tick is of no use.
        if self._broken or not self.ready:
            raise SolverUnavailableError("the solver is being restarted")
        if self._asked is not None or time.monotonic() >= self.deadline:
            raise SolverUnavailableError("the solver missed its deadline")
        if tube.model not in self._numbers:
            raise SolverUnavailableError("the solver no longer has the model in force")
        start, targets, warm = request
        head = self._numbers[tube.model], tube.number, tube.caution, self.wrap_up
        numbers = np.concatenate([head, *start, targets, *warm], axis=None)
        self._asked = time.monotonic()
        try:
            self._channel.send(numbers.tobytes())
        except OSError:
            self._broken = True
        if (answer := self._receive(self.deadline)) is None:
            raise SolverUnavailableError(
                "the solver died" if self._broken else "the solver missed its deadline"
            )
        self.missed, self.evaluations = False, int(answer[1])
        found = 2 + sum(part.size for part in warm)
        first = found + len(warm.position)
        inputs = answer[first:].reshape(-1, len(start.previous_input))
        following = warm.refill(answer[2:found])
        return Solution(inputs if len(inputs) else None, following, answer[0], answer[found:first])

    def maintain(self) -> bool:
        """Between ticks: replace a worker that died or hangs. True if that happened."""
        if self._asked is not None:
            self._receive(0.0)
        self._ended = [process for process in self._ended if process.poll() is None]
        now = time.monotonic()
        hung = self._asked is not None and now - self._asked > (
            self._patience if self.ready else START_TIMEOUT
        )
        if not (hung or self._broken) or now < self._started + _RESTART_PAUSE:
            return False
        self._kill()
        self.restarts += 1
        try:
            self._start()
        except OSError:
            self._broken, self._started = True, now
        return True

    def _kill(self) -> None:
        self._process.kill()
        self._ended.append(self._process)
        self._channel.close()
        self._models.close()

    def close(self) -> None:
        """End the worker."""
        self._kill()
        for process in self._ended:
            process.wait()
        self._settings.close()
        self._file.close()
