"""The learning loop against the built-in simulator, without ROS: the paper's Algorithm 2."""

import time
from collections.abc import Iterator

from ..core.arrays import Array
from ..core.model.learned import Model
from ..core.planning.objectives import Objective
from ..core.planning.solvers import make_solver
from ..core.safety.controller import Controller, Decision
from ..core.safety.monitor import Cadence
from ..core.safety.sets import ellipsoid_norm
from ..errors import SafeMpcError
from ..learning.learner import Learner
from ..learning.training import Verdict
from ..plants.loader import Plant
from ..plants.simulator import Simulator
from .episode import Episode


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
        self.simulator, self.learner = Simulator(plant, seed), Learner(self.system, model)
        self.controller = Controller(self.system, make_solver(self.system, objective), model)
        self._cadence = Cadence(self.system.learning.update_every)
        #: Everything that is not an episode: first samples and drives back.
        self.interludes: list[Episode] = []
        self.verdicts: list[Verdict] = []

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
            offset = simulator.state - plan.centres[following, :n]
            breach = not ellipsoid_norm(offset, plan.shapes[following, :n, :n]) <= 1
        log.add_state(simulator.state, controller.goal, breach)
        return decision

    def _learn(self, decision: Decision) -> None:
        if transition := decision.transition:
            if self.system.noise.exact_states:
                transition = transition._replace(
                    following=self.simulator.noisy(transition.following)
                )
            self.learner.add(transition)
            if self._cadence.update_due(self.controller.monitor):
                self.controller.set_model(self.learner.update().model or self.controller.model)
            elif self._cadence.retrain_due:
                self.retrain()

    def run(self, steps: int, hold: str = "") -> Episode:
        """Some steps towards the current goal."""
        log = Episode()
        for _ in range(steps):
            self.step(log, hold=hold)
        return log

    def retrain(self) -> None:
        """Fit a model, and deploy it if it passes."""
        self.verdicts.append(self.learner.retrain())
        self.controller.set_model(self.learner.model)

    def return_to_start(self) -> None:
        """Reset, or drive back under the same guarantee."""
        task, controller = self.system.task, self.controller
        if not self._drive_back:
            # The last period of an episode is a transition too.
            self._learn(controller.step(self.simulator.measure(), hold="resetting"))
            self.simulator.reset()
            controller.reset()
            return
        goal, controller.goal, log = controller.goal, task.start, Episode()
        for _ in range(task.return_steps):
            if task.at_start(self.step(log).start.state):
                break
        self.interludes += [log] if log.states else []
        controller.goal = goal

    def episodes(self, count: int | None = None) -> Iterator[Episode]:
        """Run episodes, retraining between them."""
        task = self.system.task
        if refusal := self.system.refusal(task.start):
            raise SafeMpcError(f"task.start: {refusal}")
        if task.backup_steps and self.controller.model.version == 0:
            self.interludes.append(self.run(task.backup_steps, "collecting first samples"))
            self.return_to_start()
            self.retrain()
        for number in range(task.episodes if count is None else count):
            if number:
                self.return_to_start()
                self.retrain()
            yield self.run(task.steps)
