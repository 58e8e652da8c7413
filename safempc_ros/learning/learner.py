"""Decides when to learn, for the learner node and for runs without ROS."""

from collections import deque
from collections.abc import Iterable

from ..core.model.learned import Model, Transition, Transitions
from ..core.safety.system import System
from . import physical, training
from .alarms import since_alarm
from .deployment.choice import deployed
from .judging.diagnosis import drive_fault, likely_cause
from .judging.plausibility import implausibility, straying
from .runs import Runs
from .storage.history import History
from .verdict import Verdict

# From this share of the margin on, the efforts are examined too.
_SUSPECT = 0.3


def judged(system: System, verdict: Verdict, data: Transitions) -> Verdict:
    """A verdict of the paper's learner, once the declared family has had its say."""
    data, model = since_alarm(system, data), verdict.model
    if model is None:
        if training.too_little(data):
            return verdict
        return Verdict.refusal(f"{verdict.reason}; {likely_cause(system, Runs.cut(system, data))}")
    if objection := implausibility(system, model):
        return Verdict.refusal(f"{objection}; {likely_cause(system, Runs.cut(system, data))}")
    suspect = straying(system, model).max() > _SUSPECT
    if suspect and (fault := drive_fault(system, Runs.cut(system, data))):
        return Verdict.refusal(f"no declared plant behaves like this; {fault}")
    return verdict


class Learner:
    """Holds a bounded history of transitions, and the last model that passed."""

    def __init__(
        self, system: System, model: Model | None = None, past: Iterable[Transition] = ()
    ) -> None:
        self.system, self.model = system, model or system.initial_model()
        self.history, self._new = History(), deque[Transition](maxlen=system.learning.max_points)
        for transition in past:
            self.history.add(transition)
        # A model that comes without transitions stands for data that this learner does not have.
        self._inherited = None if self.history else self.model
        self._online: physical.Online | None = None
        #: Whether the model has raised an alarm. Of one in the past, that is not known.
        self._alarmed = self.history.alarmed

    @property
    def transitions(self) -> list[Transition]:
        """A copy of the history, oldest first."""
        return list(self.history)

    def add(self, transition: Transition) -> None:
        """Keep one transition."""
        self.history.add(transition)
        self._new.append(transition)
        self._alarmed |= transition.alarm

    def update(self) -> Verdict:
        """Condition the model on the transitions since the last one."""
        if not (new := list(self._new)):
            return Verdict.refusal("no new transitions")
        if self.model.physics is None:
            verdict = training.update(self.system, self.model, Transitions.stack(new))
            if verdict.model and (objection := implausibility(self.system, verdict.model)):
                verdict = Verdict.refusal(f"online update skipped: {objection}")
        else:
            online = self._online or physical.Online.of(self.system, self.model)
            verdict, self._online = online.update(self.model, Transitions.stack(new))
        return self._keep(verdict)

    def retrain(self) -> Verdict:
        """Fit and validate a new model."""
        system, data = self.system, self.history.stacked()
        inherited = None if self.history.alarmed else self._inherited
        if system.learning.physics:
            verdict, fit = physical.train(system, data, self.model, inherited)
            verdict = deployed(
                system, verdict, self.model, since_alarm(system, data), self._alarmed
            )
            if fit and verdict.model:
                self._online, self._alarmed = physical.Online(fit), False
            return self._keep(verdict)
        samples = inherited.posterior if inherited and inherited.physics is None else None
        return self._keep(
            judged(system, training.train(system, data, self.model, inherited=samples), data)
        )

    def _keep(self, verdict: Verdict) -> Verdict:
        self._new.clear()
        self.model = verdict.model or self.model
        return verdict
