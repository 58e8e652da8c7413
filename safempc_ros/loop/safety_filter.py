"""The safety filter for Python programs, without ROS."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.model.learned import Model
from ..core.planning.solvers import make_solver
from ..core.safety.controller import Controller
from ..core.safety.monitor import Cadence
from ..errors import InputError, SafeMpcError
from ..learning.learner import Learner
from ..plants.loader import Plant
from ..plants.settings import Settings


class SafetyFilter:
    """Turns any policy's command into the nearest certified one. Call it once per period.

    Attributes:
        mode: `planned`, `fallback`, `backup` or `stop`, for the last call.
    """

    def __init__(self, plant: Plant, model: Model | None = None) -> None:
        document = plant.settings.document
        document = document | {"task": document["task"] | {"objective": "filter"}}
        self._system = Settings.build(document, plant.settings.derived).system
        self._controller = Controller(self._system, make_solver(self._system), model)
        self._learner, self._cadence = (
            Learner(self._system, model),
            Cadence(self._system.learning.update_every),
        )
        self.mode = ""

    @property
    def model(self) -> Model:
        """The model in use, for `save_model`."""
        return self._controller.model

    def __call__(self, state: ArrayLike, desired: ArrayLike) -> Array:
        """The input to apply now, given the measured state and the input that is asked for."""
        system, controller = self._system, self._controller
        measured, wish = (
            np.array(state, dtype=float).ravel(),
            np.array(desired, dtype=float).ravel(),
        )
        for name, given, names in (
            ("state", measured, system.state_names),
            ("desired", wish, system.input_names),
        ):
            if len(given) != len(names):
                raise InputError(
                    f"{name}: expected {len(names)} entries ({', '.join(names)}), got {len(given)}"
                )
        if controller.last is None and (refusal := system.refusal(measured)):
            raise SafeMpcError(refusal)
        decision = controller.step(
            measured, desired=wish, hold="" if np.isfinite(wish).all() else "no command"
        )
        self.mode = decision.mode
        if decision.transition:
            self._learner.add(decision.transition)
            if self._cadence.update_due(controller.monitor):
                controller.set_model(self._learner.update().model or controller.model)
        return decision.input.copy()

    def learn(self) -> str:
        """Retrain on all calls so far and say how it went. It takes about a second."""
        verdict = self._learner.retrain()
        self._controller.set_model(self._learner.model)
        return verdict.reason

    def reset(self) -> None:
        """Call this when the next state does not follow from the last call."""
        self._controller.reset()
