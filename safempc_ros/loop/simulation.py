"""The learning loop against the built-in simulator, without ROS: the paper's Algorithm 2."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from ..core.arrays import Array
from ..core.model.learned import Model
from ..core.planning.objectives import Objective
from ..core.planning.planner import Controller
from ..core.planning.solvers import make_solver
from ..core.safety.controller import STOP, Decision
from ..core.safety.sets import ellipsoid_norm
from ..errors import SafeMpcError
from ..learning.verdict import Verdict
from ..plants.loader import Plant
from ..plants.simulator import Simulator
from .episode import Episode
from .learning_loop import LearningLoop, LocalLearner
from .schedule import EPISODE, LEARNING, RETURNING, Schedule

_KEPT_INTERLUDES = 10


class Simulation:
    """A controller, a learner and a simulator in one process.

    Args:
        plant: The plant.
        seed: Seeds the measurement noise.
        model: The model to start from.
        objective: Replaces the task's objective.
        drive_back: Drive to the start between episodes, as hardware must, and do not reset.
    """

    def __init__(
        self,
        plant: Plant,
        seed: int = 0,
        model: Model | None = None,
        objective: Objective | None = None,
        drive_back: bool = False,
    ) -> None:
        self.system, self._drive_back = plant.system, drive_back
        self.controller = Controller(self.system, make_solver(self.system, objective), model)
        self.simulator, self.learner = Simulator(plant, seed), LocalLearner(self.controller, model)
        self.loop = LearningLoop(self.controller, self.learner)
        self.verdicts = self.learner.verdicts
        #: The latest of what is not an episode, first samples and drives back, and the violations
        #: in all of them.
        self.interludes, self.violations_between = deque[Episode](maxlen=_KEPT_INTERLUDES), 0

    @property
    def stopped(self) -> str:
        """Why the controller is sending the stop command. Empty if it is not."""
        last = self.controller.last
        return last.reason if last is not None and last.mode == STOP else ""

    def step(self, log: Episode, desired: Array | None = None, hold: str = "") -> Decision:
        """One period. Breaches are judged on the true state."""
        simulator, controller, n = self.simulator, self.controller, self.system.prior.outputs
        if not log.states:
            log.add_state(simulator.state, controller.goal)
        measured, began = simulator.measure(), time.perf_counter()
        decision = controller.step(measured, desired=desired, hold=hold)
        milliseconds = 1e3 * (time.perf_counter() - began)
        log.add_step(decision.input, decision.mode, controller.describe(decision), milliseconds)
        self._learn(decision)
        simulator.step(decision.input)
        breach, plan, following = False, decision.plan, decision.index + 1
        if plan is not None:
            offset = simulator.state + simulator.bias - plan.centres[following, :n]
            breach = not ellipsoid_norm(offset, plan.shapes[following, :n, :n]) <= 1
        log.add_state(simulator.state, controller.goal, breach)
        return decision

    def _learn(self, decision: Decision) -> None:
        if (transition := decision.transition) and self.system.noise.exact_states:
            noisy = transition._replace(following=self.simulator.noisy(transition.following))
            decision = replace(decision, transition=noisy)
        self.loop.observe(decision)

    def run(self, steps: int, hold: str = "") -> Episode:
        """Some steps towards the current goal."""
        log = Episode()
        for _ in range(steps):
            self.step(log, hold=hold)
        return log

    def _run_phase(self, schedule: Schedule) -> Episode:
        phase, log, goal = schedule.phase, Episode(), self.controller.goal
        self.controller.goal = schedule.goal(goal)
        while schedule.phase == phase:
            state = self.step(log, hold=schedule.hold).start.state
            schedule.advance(self.system.turns.nearest(state, self.system.task.start))
            if self.stopped:
                break
        self.controller.goal = goal
        if phase != EPISODE:
            self.interludes.append(log)
            self.violations_between += log.summary(self.system)["violations"]
        return log

    def _schedule(self, episodes: int) -> Schedule:
        task = replace(self.system.task, episodes=episodes)
        return Schedule(task, 0, not self._drive_back, self.controller.model.version > 0)

    def retrain(self) -> Verdict:
        """Fit a model, and deploy it if it passes."""
        self.loop.request(retrain=True)
        return self.verdicts[-1]

    def return_to_start(self) -> None:
        """Reset, or drive back under the same guarantee."""
        if not self._drive_back:
            # The last period of an episode is a transition too.
            self._learn(self.controller.step(self.simulator.measure(), hold="resetting"))
            if not self.stopped:
                self.simulator.reset()
                self.controller.reset()
        elif self.system.task.return_steps:
            schedule = self._schedule(1)
            schedule.enter(RETURNING)
            self._run_phase(schedule)

    def episodes(self, count: int | None = None) -> Iterator[Episode]:
        """Run episodes, retraining between them. The stop command ends them."""
        if refusal := self.controller.refusal(self.system.task.start):
            raise SafeMpcError(f"task.start: {refusal}")
        schedule = self._schedule(self.system.task.episodes if count is None else count)
        schedule.begin()
        while not (schedule.finished or self.stopped):
            if schedule.phase == LEARNING:
                # This plant waits for the learner, so the way back is learned from too.
                self.return_to_start()
                if not self.stopped:
                    self.retrain()
                schedule.begin()
            elif schedule.phase == EPISODE:
                yield self._run_phase(schedule)
            else:
                self._run_phase(schedule)
