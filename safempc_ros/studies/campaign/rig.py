"""The controller on a true plant, under the eyes of a judge."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...core.planning.solvers import make_solver
from ...core.safety.system import System
from ...loop.learning_loop import LearningLoop, LocalLearner
from ...plants.loader import Plant
from .judge import Judge
from .record import Record
from .world.true_plant import TruePlant
from .world.truth import Truth, draw_truth

# An online update costs as much as dozens of steps, so a model gets one at most this often.
_LEAST_UPDATE_STEPS = 100
# Starts are drawn so many at a time.
_STARTS = 64


class EpisodeEndedError(Exception):
    """A limit was broken, or the controller stopped."""


@lru_cache(maxsize=2)
def _system_of(plant: Plant, filtering: bool) -> System:
    system, every = plant.system, plant.system.learning.update_every
    learning = replace(system.learning, update_every=every and max(every, _LEAST_UPDATE_STEPS))
    task = replace(system.task, objective="filter") if filtering else system.task
    return replace(system, learning=learning, task=task)


class Rig:
    """With `filtering` the controller is the safety filter, whatever the plant file's task.

    Attributes:
        reading: What the next tick will read.
        late: How many seconds late its command will be.
    """

    def __init__(
        self, plant: Plant, record: Record, rng: np.random.Generator, filtering: bool
    ) -> None:
        self.plant, self.record, self.rng = plant, record, rng
        self.system = _system_of(plant, filtering)
        self.solver = make_solver(self.system)
        self.true = TruePlant(plant, draw_truth(plant, rng), rng)
        self.judge = Judge(plant, self.true, record)
        self.extent = self.system.terminal.extent[:, : self.system.prior.outputs]
        self.top_speeds = np.ptp(self.extent, axis=0)[1::2] / 2
        self._starts: list[tuple[Array, Array]] = []
        self.mount(self.true.truth)

    def mount(self, truth: Truth) -> None:
        """Take another plant, and a controller that knows nothing of it."""
        self.true.truth = truth
        self.controller = Controller(self.system, self.solver)
        self._learner = LocalLearner(self.controller, None)
        self._loop = LearningLoop(self.controller, self._learner, recovers=False)
        # Commands are on time, late by any share of the jitter, or by none or all of it.
        self._timing, self._stamped = int(self.rng.integers(3)), bool(self.rng.integers(2))

    def start(self) -> None:
        """Begin an episode."""
        self.true.reset(self._draw_start() - self.true.truth.bias)
        self.controller.reset()
        self.judge.begin()
        self._await_tick()

    def _draw_start(self) -> Array:
        """Anywhere in the safe set, or at one of its rest points if a velocity is not read."""
        system, n = self.system, self.system.prior.outputs
        if not self._starts:
            states, rests = system.terminal.sample(self.rng, _STARTS)
            self._starts = [(states[k, :n], rests[k, :n]) for k in self.rng.permutation(_STARTS)]
        while self._starts:
            edge, rest = self._starts.pop()
            share = self.rng.random() ** 0.3 if system.noise.direct.all() else 0.0
            if not self.controller.refusal(state := rest + share * (edge - rest)):
                return np.asarray(state)
        return system.task.start

    def _await_tick(self) -> None:
        share = self.rng.random()
        self.late = self.system.timing.jitter * (0.0, share, round(share))[self._timing]
        self.reading = self.true.near(self.true.measure(), self.system.backup.home)

    def tick(self, solves: bool = True, wish: Array | None = None) -> None:
        """One period. It raises `EpisodeEndedError`."""
        controller = self.controller
        controller.planner.solver = self.solver if solves else None
        self.record.counts["steps_with_solver"] += solves
        self.record.counts["wishes"] += solves and wish is not None
        decision = controller.step(self.reading, desired=wish)
        if solves and decision.reason:
            self.record.reasons[decision.reason] += 1
        if self._stamped:
            controller.record_lateness(self.late)
        self._loop.observe(decision)
        path = self.true.step(decision.input, self.late)
        if not self.judge.step(
            decision, controller.monitor.distrusted, path, controller.tube.system
        ):
            raise EpisodeEndedError
        self._await_tick()

    def learn(self) -> None:
        """Retrain on all that this plant has done."""
        if self._learner.transitions:
            self._loop.request(retrain=True)
            self.record.counts["models"] += 1
            if (verdict := self._learner.verdicts[-1]).model is None:
                self.record.counts["models_refused"] += 1
                self.record.refusal = verdict.reason

    def forgive(self) -> None:
        """Let the controller trust its model again. Its caution after a push would hide faults."""
        controller = self.controller
        if controller.monitor.caution > 1:
            controller.monitor.trust()
            controller.set_model(controller.model)

    def speed(self) -> float:
        """That of the fastest joint, as a share of its top speed in the safe set."""
        return float((np.abs(self.true.state[1::2]) / self.top_speeds).max())

    def ticks_in(self, seconds: float) -> int:
        """How many periods a time takes."""
        return math.ceil(seconds / self.system.prior.period)
