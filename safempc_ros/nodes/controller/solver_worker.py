"""The solver's process. It gets problems as rows of numbers, and files as descriptors."""

import gc
import os
import signal
import socket
import sys
from pathlib import Path

import numpy as np

from ...core.planning.problem import Request, cold_start
from ...core.planning.solvers import make_solver
from ...core.planning.sqp import SqpSolver
from ...core.safety.tube import Start, Tube
from ...learning.model_format import load_model
from ...plants.settings import Settings
from ...processes import end_with_parent

LARGEST_MESSAGE = 1 << 17


def main() -> None:
    """Serve until the controller closes the socket."""
    end_with_parent(signal.SIGKILL)
    channel = socket.socket(fileno=int(sys.argv[1]))
    system = Settings.from_json(Path(f"/proc/self/fd/{sys.argv[2]}").read_text()).system
    solver, tube, cold = (
        make_solver(system),
        Tube(system, system.initial_model()),
        cold_start(system),
    )
    n, s, m = system.prior.outputs, system.prior.states, system.prior.inputs
    ends = np.cumsum([2, s, s * s, m, n, m]).tolist()
    # A first solve takes longer than the later ones.
    rest = system.backup.rest_input
    solver.solve(
        tube,
        Request(
            Start(system.backup.setpoint, system.noise_shape, rest), system.task.goal, rest, cold
        ),
    )
    gc.freeze()
    gc.disable()
    channel.send(np.zeros(1).tobytes())
    while True:
        data, files, _, _ = socket.recv_fds(channel, LARGEST_MESSAGE, 1)
        if files:
            tube = Tube(system, load_model(system, f"/proc/self/fd/{files[0]}"))
            os.close(files[0])
            continue
        if not data:
            return
        numbers = np.frombuffer(data)
        state, noise, previous, goal, desired, warm = (
            numbers[a:b] for a, b in zip(ends, [*ends[1:], None], strict=True)
        )
        if numbers[0] != tube.caution:
            tube = Tube(system, tube.model, numbers[0])
        request = Request(
            Start(state, noise.reshape(s, s), previous), goal, desired, cold.refill(warm)
        )
        if isinstance(solver, SqpSolver):
            solver.deadline = numbers[1]
        inputs, following, cost = solver.solve(tube, request)
        channel.send(
            np.concatenate(
                [
                    [cost, getattr(solver, "evaluations", 0)],
                    following.flat(),
                    [] if inputs is None else inputs,
                ],
                axis=None,
            ).tobytes()
        )
        gc.collect()


if __name__ == "__main__":
    try:
        main()
    except ConnectionError:
        sys.exit(1)
