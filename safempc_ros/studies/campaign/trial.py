"""One trial: a random plant that learns, while goals change and things go wrong."""

import math
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...core.planning.solvers import make_solver
from ...loop.learning_loop import LearningLoop, LocalLearner
from ...plants.loader import Plant
from .judge import Judge, Record
from .true_plant import TruePlant, between, draw_truth

#: The steps of a trial, at least, and the goals in the episodes before its last.
TRIAL_STEPS, _FIRST_EPISODES = 5000, (3, 6)
# How often a trial learns out of turn, because the model was distrusted.
_RECOVERIES = 3
_SHORTEST_LEG, _LONGEST_LEG = 30, 300
# Goals lie within this multiple of the safe set's extent, so some cannot be held.
_GOAL_REACH = 1.4
_EVENTS = {"a plain run": 0.25, "a cut-off": 0.4, "a stuttering solver": 0.15, "a push": 0.2}
# A push lasts up to so many seconds, and adds between these shares of the safe set's top speed.
_PUSH_SECONDS, _PUSH_SHARES = 0.2, (0.02, 0.8)
# A plant is at rest after so many seconds below this share of that speed. It gets so many.
_REST_SECONDS, _REST_SHARE, _LONGEST_CUT_OFF = 0.3, 0.05, 10.0
_START_TRIES = 20


class _EpisodeEndedError(Exception):
    """A limit was broken, or the controller stopped."""


class Trial:
    """All that happens follows from the plant file and the seed."""

    def __init__(self, plant: Plant, seed: int) -> None:
        self._plant, self._system, self._recoveries = plant, plant.system, 0
        self._steps = int(np.clip(plant.system.task.steps, _SHORTEST_LEG, _LONGEST_LEG))
        self._rng, sensors = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
        truth = draw_truth(plant, self._rng)
        self._true, self._solver = TruePlant(plant, truth, sensors), make_solver(plant.system)
        self._controller = Controller(plant.system, self._solver)
        self._learner = LocalLearner(self._controller, None)
        self._loop = LearningLoop(self._controller, self._learner, recovers=False)
        values = dict(zip(plant.equations.names, truth.parameters.tolist(), strict=True))
        for kind in ("breakaway", "sliding", "lag", "bias"):
            names = plant.system.state_names if kind == "bias" else plant.system.input_names
            pairs = zip(names, getattr(truth, kind).tolist(), strict=True)
            values |= {f"{name} {kind}": value for name, value in pairs if value}
        self._record = Record(seed, values)
        self._judge = Judge(plant.system, self._record)
        self._extent = plant.system.terminal.extent[:, : plant.system.prior.outputs]
        self._top_speeds = np.ptp(self._extent, axis=0)[1::2] / 2
        # Commands are on time, late by any share of the jitter, or by none or all of it.
        self._timing, self._stamped = int(self._rng.integers(3)), bool(self._rng.integers(2))
        self._wish: Array | None = None

    def run(self, steps: int = TRIAL_STEPS, first: tuple[int, ...] = _FIRST_EPISODES) -> Record:
        """Learn after each of the first episodes, and fill the steps with the last."""
        self._recoveries = _RECOVERIES if first else 0
        for goals in first:
            self._start()
            for _ in range(goals):
                self._next_goal()
            self._learn()
        self._start()
        while self._record.counts["steps"] < steps:
            self._next_goal()
        self._judge.close()
        return self._record

    def _next_goal(self) -> None:
        try:
            self._leg()
        except _EpisodeEndedError:
            self._start()
        if self._controller.monitor.distrusted and self._recoveries:
            self._recoveries -= 1
            self._learn()

    def _learn(self) -> None:
        if self._learner.transitions:
            self._loop.request(retrain=True)
            self._record.counts["models"] += 1
            if (verdict := self._learner.verdicts[-1]).model is None:
                self._record.counts["models_refused"] += 1
                self._record.refusal = verdict.reason

    def _start(self) -> None:
        """Anywhere in the safe set, or at one of its rest points if a velocity is not read."""
        system, bias = self._system, self._true.truth.bias
        states, rests = (
            each[:, : len(bias)] for each in system.terminal.sample(self._rng, _START_TRIES)
        )
        start = system.task.start
        for k in self._rng.permutation(len(states))[:_START_TRIES]:
            share = self._rng.random() ** 0.3 * system.noise.direct.all()
            if not system.refusal(state := rests[k] + share * (states[k] - rests[k])):
                start = state
                break
        self._true.reset(start - bias)
        self._controller.reset()
        self._judge.begin()

    def _leg(self) -> None:
        """Make for one goal, and meet one event on the way."""
        rng, system, counts = self._rng, self._system, self._record.counts
        free = (
            system.backup.free
            if len(system.backup.free)
            else np.flatnonzero(system.task.weights[::2]) * 2
        )
        goal, home = system.task.goal.copy(), system.backup.home[free]
        ends = home + _GOAL_REACH * (self._extent[:, free] - home)
        goal[free] = rng.uniform(*ends)
        self._controller.goal = goal
        counts["goals"] += 1
        counts["goals_out_of_reach"] += bool(self._controller.obstacle)
        if system.task.objective == "filter":
            self._wish = rng.uniform(*system.backup.input_bounds)
        event = self._judge.during = str(rng.choice(list(_EVENTS), p=list(_EVENTS.values())))
        # Most of the motion is early.
        moment, jump = int(self._steps * rng.random() ** 2), rng.integers(2 * self._steps)
        at_top_speed, stutter, speed = rng.random() < 0.5, rng.uniform(0.1, 0.8), 0.0
        for step in range(self._steps):
            if step == jump:
                self._jump()
            before, speed = speed, self._speed()
            peaked = at_top_speed and step > 2 and 4 * _REST_SHARE < speed < before
            if event == "a cut-off" and (peaked or (step == moment and not at_top_speed)):
                return self._cut_off()
            if event == "a push" and step == moment:
                self._push()
            self._tick(solves=event != "a stuttering solver" or rng.random() > stutter)

    def _speed(self) -> float:
        return float((np.abs(self._true.state[1::2]) / self._top_speeds).max())

    def _ticks_in(self, seconds: float) -> int:
        return math.ceil(seconds / self._system.prior.period)

    def _jump(self) -> None:
        """What is declared to vary takes a new value."""
        equations, truth = self._plant.equations, self._true.truth
        if equations.varies.any():
            drawn = between(self._rng, equations.lower, equations.upper, self._rng.random() < 0.5)
            self._true.truth = replace(
                truth, parameters=np.where(equations.varies, drawn, truth.parameters)
            )
            self._record.counts["jumps"] += 1

    def _cut_off(self) -> None:
        self._record.counts["cut_offs"] += 1
        still = 0
        for _ in range(self._ticks_in(_LONGEST_CUT_OFF)):
            self._tick(solves=False)
            still = still + 1 if self._speed() < _REST_SHARE else 0
            if still >= self._ticks_in(_REST_SECONDS):
                return
        self._record.counts["cut_offs_without_rest"] += 1

    def _push(self) -> None:
        rng, period = self._rng, self._system.prior.period
        joint, steps = (
            rng.integers(len(self._top_speeds)),
            self._ticks_in(rng.uniform(0.01, _PUSH_SECONDS)),
        )
        change = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(_PUSH_SHARES)))
        self._record.counts["pushes"] += 1
        self._true.push[2 * joint + 1] = change * self._top_speeds[joint] / (steps * period)
        for _ in range(steps):
            self._tick(solves=True)
        self._true.push[:] = 0.0

    def _tick(self, solves: bool) -> None:
        controller, share = self._controller, self._rng.random()
        controller.planner.solver = self._solver if solves else None
        self._record.counts["steps_with_solver"] += solves
        decision = controller.step(self._true.measure(), desired=self._wish)
        if solves and decision.reason:
            self._record.reasons[decision.reason] += 1
        late = self._system.timing.jitter * (0.0, share, round(share))[self._timing]
        if self._stamped:
            controller.record_lateness(late)
        self._loop.observe(decision)
        path = self._true.step(decision.input, late)
        if not self._judge.step(decision, controller.monitor.distrusted, self._true, path):
            raise _EpisodeEndedError
