"""The solver's process. It gets problems as rows of numbers, and models as file descriptors."""

import contextlib
import gc
import itertools
import os
import signal
import socket
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from ...core.model.learned import Model
from ...core.planning.planner import Planner
from ...core.planning.problem import Request
from ...core.planning.reserves import reserves
from ...core.planning.solvers import Solvers, make_solver
from ...core.safety.certified import certificates_of, under, widest_of
from ...core.safety.estimator import known_from
from ...core.safety.system import System
from ...core.safety.tube import Start, Tube
from ...core.safety.watching.monitor import CAUTION
from ...learning.storage.model_format import load_model
from ...plants.settings import Settings
from ...processes import SWITCH_INTERVAL, end_with_parent

LARGEST_MESSAGE = 1 << 17
# Solves between two full garbage collections.
_FULL_COLLECTION = 1000


def tubes_of(system: System, model: Model) -> list[Tube]:
    """For each certificate and caution, with their one-time work done and kept."""
    certificates = dict.fromkeys([*certificates_of(system, model), widest_of(system, model)])
    tubes = [
        Tube(under(system, certificate), model, caution)
        for certificate, caution in itertools.product(certificates, (1.0, CAUTION))
    ]
    for tube in tubes:
        _ = tube.compiled, reserves(tube)
    return tubes


class Models:
    """Loads models on a thread of its own, so that solves go on meanwhile.

    Attributes:
        tubes: Those of the latest two models, by the numbers that they came with, and then by
            certificate and caution.
    """

    def __init__(self, system: System, solver: Solvers, channel: socket.socket) -> None:
        self._system, self._solver, self._channel = system, solver, channel
        self.tubes: dict[int, dict[tuple[int, float], Tube]] = {}
        self._load()
        threading.Thread(target=self._serve, daemon=True).start()

    def _load(self) -> None:
        number, files, _, _ = socket.recv_fds(self._channel, LARGEST_MESSAGE, 1)
        if not files:
            raise ConnectionError
        model = load_model(self._system, f"/proc/self/fd/{files[0]}")
        os.close(files[0])
        latest = dict(list(self.tubes.items())[-1:])
        tubes = {(each.number, each.caution): each for each in tubes_of(self._system, model)}
        for tube in tubes.values():
            self._solver.prepare(tube)
        self.tubes = latest | {int(number): tubes}
        self._channel.send(number)

    def _serve(self) -> None:
        try:
            with contextlib.suppress(ConnectionError):
                while True:
                    self._load()
        except Exception:  # Without its models this process is of no use, and will be replaced.
            sys.excepthook(*sys.exc_info())
            os._exit(1)


def main() -> None:
    """Serve until the controller closes the socket."""
    end_with_parent(signal.SIGKILL)
    channel, for_models = (socket.socket(fileno=int(each)) for each in sys.argv[1:3])
    system = Settings.from_json(Path(f"/proc/self/fd/{sys.argv[3]}").read_text()).system
    solver, backup = make_solver(system), system.backup
    models = Models(system, solver, for_models)
    # A first solve takes longer than the later ones.
    tube, at_rest = Tube(system, system.initial_model()), (backup.setpoint, backup.rest_input)
    first = Planner(system, None).request(tube, known_from(system, *at_rest).start, backup.home)
    solver.solve(tube, first)
    shapes = [(4,), *(part.shape for part in (*first.start, first.targets, first.warm.flat()))]
    layout = np.dtype([(f"f{k}", float, shape) for k, shape in enumerate(shapes)])
    sys.setswitchinterval(SWITCH_INTERVAL)
    solves = itertools.count(1)
    gc.freeze()
    gc.disable()
    channel.send(np.zeros(1).tobytes())
    while data := channel.recv(LARGEST_MESSAGE):
        fields: Any = np.frombuffer(data, layout).item()
        (number, certificate, caution, solver.deadline), *start, targets, warm = fields
        inputs, following, cost, position = solver.solve(
            models.tubes[int(number)][int(certificate), caution],
            Request(Start(*start), targets, first.warm.refill(warm)),
        )
        found = () if inputs is None else (position, inputs)
        counts = cost, solver.evaluations
        channel.send(np.concatenate([counts, *following, *found], axis=None).tobytes())
        gc.collect(0 if next(solves) % _FULL_COLLECTION else 2)


if __name__ == "__main__":
    try:
        main()
    except ConnectionError:
        sys.exit(1)
