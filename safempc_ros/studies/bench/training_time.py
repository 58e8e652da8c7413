"""How the learner's time and memory grow with its data."""

import resource
import time
from typing import Any

import numpy as np

from ...core.model.learned import Transition
from ...learning.hyperparameters import import_gpy
from ...learning.learner import Learner
from ...plants.loader import Plant, load_plant

_RUN = 1000
# Random commands on top of the backup policy: their share of the input's range, and their steps.
_PUSH, _HOLD = 0.15, 10


def _transitions(plant: Plant, count: int) -> list[Transition]:
    """Runs of the true plant, side by side. It must have ideal joints, and no delay."""
    system, rng, runs = plant.system, np.random.default_rng(0), -(-count // _RUN)
    backup = system.backup
    truth = np.pad(plant.truth, (0, len(system.family.names) - len(plant.truth)))
    states, points = np.tile(backup.setpoint, (runs, 1)), []
    for step in range(_RUN + 1):
        if step % _HOLD == 0:
            push = _PUSH * backup.input_range * rng.uniform(-0.5, 0.5, (runs, system.prior.inputs))
        readings = states + system.noise.deviation * rng.standard_normal(states.shape)
        inputs = backup.saturate(backup(readings) + push)
        points.append(np.hstack([readings, inputs]))
        states = system.family.dynamics.step(np.hstack([states, inputs]), truth)
    n, on_time = system.prior.outputs, np.zeros(system.prior.inputs)
    return [
        Transition(run[k], run[k + 1, :n], on_time)
        for run in np.swapaxes(points, 0, 1)
        for k in range(_RUN)
    ][:count]


def training_time(quick: bool = False) -> list[dict[str, Any]]:
    """Retraining the cart-pole at 100 Hz, on up to an hour. The memory is the process's peak."""
    plant, rows = load_plant("cartpole", {"period": 0.01}), []
    import_gpy()
    for count in (360, 3600) if quick else (360, 3600, 36_000, 360_000):
        learner = Learner(plant.system, past=_transitions(plant, count))
        began = time.process_time()
        verdict = learner.retrain()
        rows.append(
            {
                "transitions": count,
                "seconds": time.process_time() - began,
                "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
                "deployed": verdict.model is not None,
            }
        )
    return rows
