"""What is learned from, and when: one loop for the node, the simulation and Python programs."""

from typing import Protocol

from ..core.model.learned import Model, Transition
from ..core.planning.planner import Controller
from ..core.safety.controller import Decision
from ..core.safety.monitor import Cadence
from ..learning.learner import Learner
from ..learning.training import Verdict


class AnyLearner(Protocol):
    """A learner in this process or another. Its models reach the controller when they are ready."""

    def add(self, transition: Transition) -> None: ...

    def request(self, retrain: bool) -> None: ...


class LocalLearner(Learner):
    """Answers at once, and keeps the verdict of each retraining."""

    def __init__(self, controller: Controller, model: Model | None) -> None:
        super().__init__(controller.system, model)
        self._controller, self.verdicts = controller, list[Verdict]()

    def request(self, retrain: bool) -> None:
        """Retrain or update, and deploy the model if it passes."""
        if retrain:
            self.verdicts.append(self.retrain())
            self._controller.set_model(self.model)
        elif model := self.update().model:
            self._controller.set_model(model)


class LearningLoop:
    """With `recovers` it retrains unasked once the model is distrusted, which may block."""

    def __init__(self, controller: Controller, learner: AnyLearner, recovers: bool = True) -> None:
        self._controller, self._learner, self._recovers = controller, learner, recovers
        self._cadence = Cadence(controller.system.learning.update_every)

    def add(self, transition: Transition) -> None:
        """The only way to a learner."""
        self._learner.add(transition)

    def observe(self, decision: Decision, may_ask: bool = True) -> None:
        """Learn from the period before a decision, and ask for a model if one is due."""
        if decision.transition:
            self.add(decision.transition)
            update = self._cadence.update_due(self._controller.monitor)
            recover = self._recovers and self._cadence.retrain_due
            if may_ask and (update or recover):
                self.request(recover)

    def request(self, retrain: bool) -> None:
        """Ask for a newly fitted model, or only for the old one with the latest transitions."""
        self._learner.request(retrain)
