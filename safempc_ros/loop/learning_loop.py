"""What is learned from, and when: one loop for the node, the simulation and Python programs."""

from typing import Protocol

from ..core.model.learned import Model, Transition
from ..core.planning.planner import Controller
from ..core.safety.controller import STOP, Decision
from ..core.safety.watching.monitor import Monitor
from ..learning.alarms import tail_steps
from ..learning.learner import Learner
from ..learning.verdict import Verdict
from .quarantine import Quarantine

# Steps under the backup policy before each attempt to validate a new model.
RECOVERY_STEPS = 30
#: How many verdicts a `LocalLearner` keeps. Each holds a model.
MOST_VERDICTS = 100


class Cadence:
    """Says when learning is due within an episode. Ask `update_due` once per transition."""

    def __init__(self, update_every: int, recovery_steps: int = RECOVERY_STEPS) -> None:
        self._update_every, self._since_update, self._distrusted_for = update_every, 0, 0
        self._recovery_steps = recovery_steps
        #: Whether enough has been seen since trust was withdrawn to validate a new model.
        self.retrain_due = False

    def update_due(self, monitor: Monitor) -> bool:
        """Count a transition. True if the posterior should be updated now."""
        self._since_update += 1
        self._distrusted_for = self._distrusted_for + 1 if monitor.distrusted else 0
        self.retrain_due = monitor.distrusted and self._distrusted_for % self._recovery_steps == 0
        if monitor.distrusted or not 0 < self._update_every <= self._since_update:
            return False
        self._since_update = 0
        return True


class AnyLearner(Protocol):
    """A learner in this process or another. Its models reach the controller when they are ready."""

    def add(self, transition: Transition) -> None: ...

    def request(self, retrain: bool) -> None: ...


class LocalLearner(Learner):
    """Answers at once, and keeps the verdicts of the latest retrainings."""

    def __init__(self, controller: Controller, model: Model | None) -> None:
        super().__init__(controller.system, model)
        self._controller, self.verdicts = controller, list[Verdict]()

    def request(self, retrain: bool) -> None:
        """Retrain or update, and deploy the model if it passes."""
        if retrain:
            self.verdicts.append(self.retrain())
            del self.verdicts[:-MOST_VERDICTS]
            self._controller.set_model(self.model)
        elif model := self.update().model:
            self._controller.set_model(model)


class LearningLoop:
    """With `recovers` it retrains unasked once the model is distrusted, which may block."""

    def __init__(self, controller: Controller, learner: AnyLearner, recovers: bool = True) -> None:
        self._controller, self._learner, self._recovers = controller, learner, recovers
        system = controller.system
        self._cadence = Cadence(system.learning.update_every, RECOVERY_STEPS + tail_steps(system))
        self._quarantine = Quarantine(system.prior.period, system.learning.physics)

    def add(self, transition: Transition) -> None:
        """The only way to a learner."""
        self._learner.add(transition)

    def observe(self, decision: Decision, may_ask: bool = True) -> None:
        """Learn from the period before a decision, and ask for a model if one is due."""
        if decision.mode == STOP:
            self._quarantine.clear()
            return
        if not (decision.transition or decision.suspect):
            return
        released = self._quarantine.add(decision.transition, decision.suspect)
        for transition in released:
            self.add(transition)
        if decision.suspect and not released:
            return
        update = self._cadence.update_due(self._controller.monitor) and released
        recover = self._recovers and self._cadence.retrain_due
        if may_ask and (update or recover):
            self.request(recover)

    def request(self, retrain: bool) -> None:
        """Ask for a newly fitted model, or only for the old one with the latest transitions."""
        if retrain:
            for transition in self._quarantine.release():
                self.add(transition)
        self._learner.request(retrain)
