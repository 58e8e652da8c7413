"""Decides when to learn, for the learner node and for runs without ROS."""

from ..core.model import Model, Transition, Transitions
from ..core.system import System
from .training import Verdict, train, update


class Learner:
    """Holds the transitions so far and the last model that passed."""

    def __init__(self, system: System, model: Model | None = None) -> None:
        self.system, self.model = system, model or system.initial_model()
        #: A model that was handed in stands for data that this learner does not have.
        self._inherited = self.model.posterior
        self.transitions: list[Transition] = []
        self._used = 0

    def add(self, transition: Transition) -> None:
        """Keep one transition."""
        self.transitions.append(transition)

    @property
    def update_due(self) -> bool:
        """Whether online mode has collected enough for an update."""
        return 0 < self.system.learning.update_every <= len(self.transitions) - self._used

    def update(self) -> Verdict:
        """Condition the model on the transitions since the last one."""
        new = self.transitions[self._used :][-self.system.learning.max_points :]
        return self._keep(update(self.system, self.model, Transitions.stack(new)))

    def retrain(self) -> Verdict:
        """Fit and validate a new model."""
        data = Transitions.stack(self.transitions)
        return self._keep(train(self.system, data, self.model, inherited=self._inherited))

    def _keep(self, verdict: Verdict) -> Verdict:
        self._used, self.model = len(self.transitions), verdict.model or self.model
        return verdict
