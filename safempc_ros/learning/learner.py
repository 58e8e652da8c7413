"""Decides when to learn, for the learner node and for runs without ROS."""

from collections.abc import Iterable

from ..core.model.learned import Model, Transition, Transitions
from ..core.safety.system import System
from .training import Verdict, train, update


class Learner:
    """Holds the transitions so far and the last model that passed."""

    def __init__(
        self, system: System, model: Model | None = None, past: Iterable[Transition] = ()
    ) -> None:
        self.system, self.model = system, model or system.initial_model()
        self.transitions = list(past)
        self._used = len(self.transitions)
        # A model that comes without transitions stands for data that this learner does not have.
        self._inherited = None if self.transitions else self.model.posterior

    def add(self, transition: Transition) -> None:
        """Keep one transition."""
        self.transitions.append(transition)

    def update(self) -> Verdict:
        """Condition the model on the transitions since the last one."""
        new = self.transitions[self._used :][-self.system.learning.max_points :]
        if not new:
            return Verdict(None, "no new transitions")
        return self._keep(update(self.system, self.model, Transitions.stack(new)))

    def retrain(self) -> Verdict:
        """Fit and validate a new model."""
        data = Transitions.stack(self.transitions)
        return self._keep(train(self.system, data, self.model, inherited=self._inherited))

    def _keep(self, verdict: Verdict) -> Verdict:
        self._used, self.model = len(self.transitions), verdict.model or self.model
        return verdict
