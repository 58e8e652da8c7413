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
from ...core.planning.problem import Proposal, Request
from ...core.safety.controller import SolverUnavailableError
from ...core.safety.tube import Tube
from ...learning.model_format import write_model
from ...plants.settings import Settings
from .solver_worker import LARGEST_MESSAGE

START_TIMEOUT = 120.0
_RESTART_PAUSE = 1.0
# Seconds before the deadline at which the solver starts no further evaluation.
_WRAP_UP = 0.0007


def model_file(model: Model) -> BinaryIO:
    """The model as a file in memory. Sending its descriptor cannot block, whatever its size."""
    file = os.fdopen(os.memfd_create("model"), "w+b")
    write_model(model, file)
    file.flush()
    return file


class SolverProcess:
    """A `Solver` that answers by `deadline`, on the monotonic clock, or raises.

    A worker that stays silent for `patience` seconds is replaced. `on_start` gets each process id.
    """

    def __init__(
        self, settings: Settings, patience: float, on_start: Callable[[int], None]
    ) -> None:
        self._settings = os.fdopen(os.memfd_create("settings"), "w")
        self._settings.write(settings.to_json())
        self._settings.flush()
        self._patience, self._on_start = patience, on_start
        self._model: BinaryIO | None = None
        self._ended: list[subprocess.Popen[bytes]] = []
        self.deadline, self.missed, self.evaluations, self.restarts = 0.0, False, 0, 0
        self._start()

    def _start(self) -> None:
        self._channel, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._channel.setblocking(False)
        files = far.fileno(), self._settings.fileno()
        with far:
            # In its own session, so that Ctrl-C leaves it to the controller to end it.
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "safempc_ros.nodes.controller.solver_worker",
                    *map(str, files),
                ],
                pass_fds=files,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self.ready, self._broken, self._model_sent = False, False, self._model is None
        self._started = time.monotonic()
        self._asked: float | None = self._started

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

    def set_model(self, file: BinaryIO) -> None:
        """Have later problems solved with the model from `model_file`."""
        if self._model is not None:
            self._model.close()
        self._model, self._model_sent = file, False
        self._send_model()

    def _send_model(self) -> None:
        if self._model is not None and not self._model_sent and self._asked is None:
            try:
                socket.send_fds(self._channel, [b"m"], [self._model.fileno()])
                self._model_sent = True
            except OSError:
                self._broken = True

    def solve(self, tube: Tube, request: Request) -> Proposal:
        """Propose inputs for one step."""
        self.missed = True
        if self._asked is not None:
            self._receive(0.0)  # An answer to an earlier tick is of no use.
        self._send_model()
        if self._broken or not self.ready:
            raise SolverUnavailableError("the solver is being restarted")
        if self._asked is not None or time.monotonic() >= self.deadline:
            raise SolverUnavailableError("the solver missed its deadline")
        warm, wrap_up = request.warm.flat(), self.deadline - _WRAP_UP
        numbers = np.concatenate(
            [[tube.caution, wrap_up], *request.start, request.goal, request.desired, warm],
            axis=None,
        )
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
        inputs = answer[2 + len(warm) :].reshape(-1, len(request.desired))
        return Proposal(
            inputs if len(inputs) else None,
            request.warm.refill(answer[2 : 2 + len(warm)]),
            answer[0],
        )

    def maintain(self) -> bool:
        """Between ticks: replace a worker that died or hangs. True if that happened."""
        if self._asked is not None:
            self._receive(0.0)
        self._send_model()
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

    def close(self) -> None:
        """End the worker."""
        self._kill()
        for process in self._ended:
            process.wait()
        self._settings.close()
        if self._model is not None:
            self._model.close()
