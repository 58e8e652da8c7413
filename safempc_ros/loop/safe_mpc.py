"""The controller and the safety filter for a Python program's own loop, without ROS."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.model.learned import Model
from ..core.planning.planner import Controller
from ..core.planning.solvers import make_solver
from ..core.safety.system import System
from ..core.safety.tubes import require_fitting
from ..errors import InputError, SafeMpcError
from ..learning.inspection import Prediction, prediction
from ..plants.loader import Plant
from ..plants.settings import Settings
from .learning_loop import LearningLoop, LocalLearner
from .trajectory import Course, Following, Result, Trajectory, require_followable


def _vector(title: str, given: ArrayLike, names: tuple[str, ...]) -> Array:
    expected = f"{title}: expected {len(names)} entries ({', '.join(names)})"
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, got {given!r:.80}") from None
    if values.size != len(names) or values.squeeze().ndim > 1:
        raise InputError(f"{expected}, got shape {values.shape}")
    return values.ravel()


def _predict(system: System, model: Model, state: ArrayLike, applied: ArrayLike) -> Prediction:
    point = (
        _vector("state", state, system.state_names),
        _vector("input", applied, system.input_names),
    )
    if not np.isfinite(np.concatenate(point)).all():
        raise InputError(f"state and input: expected finite numbers, got {point[0]} and {point[1]}")
    require_fitting(system, model)
    return prediction(system, model, *point)


def predict(plant: Plant, model: Model | None, state: ArrayLike, applied: ArrayLike) -> Prediction:
    """What a model expects from a state under an input. With None, what the plant file does."""
    if not (isinstance(plant, Plant) and isinstance(model, Model | None)):
        raise InputError("`predict` takes a plant from `load_plant` and a model from `load_model`")
    return _predict(plant.system, model or plant.system.initial_model(), state, applied)


class _OwnLoop:
    """`mode` is `planned`, `fallback`, `backup` or `stop`, for the last call."""

    def __init__(self, settings: Settings, model: Model | None) -> None:
        self._system, self.mode = settings.system, ""
        self._controller = Controller(self._system, make_solver(self._system), model)
        self._learner = LocalLearner(self._controller, model)
        self._loop = LearningLoop(self._controller, self._learner, recovers=False)

    @property
    def model(self) -> Model:
        """The model in use, for `save_model`."""
        return self._controller.model

    @property
    def reason(self) -> str:
        """Why the last call made no new plan. Empty if it did."""
        return self._controller.describe(self._controller.last) if self._controller.last else ""

    def _step(self, measured: Array, desired: Array | None = None, hold: str = "") -> Array:
        if self._controller.last is None:
            if not np.isfinite(measured[::2]).all() or np.isinf(measured).any():
                raise SafeMpcError(f"control cannot begin without a state, got {measured}")
            # Control begins at rest, so a velocity that is not reported is 0.
            if refusal := self._controller.refusal(np.nan_to_num(measured)):
                raise SafeMpcError(refusal)
        decision = self._controller.step(measured, desired=desired, hold=hold)
        self.mode = decision.mode
        self._loop.observe(decision)
        return decision.input.copy()

    def learn(self) -> str:
        """Retrain on the calls so far and say how it went, in a few lines. It takes seconds."""
        self._loop.request(retrain=True)
        return self._learner.verdicts.pop().reason

    def predict(self, state: ArrayLike, applied: ArrayLike) -> Prediction:
        """What the model in use expects from a state under an input."""
        return _predict(self._system, self.model, state, applied)

    def reset(self) -> None:
        """Call this when the next state does not follow from the last call, and is at rest."""
        self._controller.reset()


class SafeMpc(_OwnLoop):
    """Drives the plant to `goal` with certified inputs. Call it once per period."""

    def __init__(self, plant: Plant, model: Model | None = None) -> None:
        super().__init__(plant.settings, model)
        self._joints = plant.settings.joints
        self._wanted: Trajectory | None = None
        self._following: Following | None = None

    def follow(
        self,
        times: ArrayLike | Any,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
    ) -> None:
        """From the next call, follow a row of positions per time, or a `JointTrajectory`."""
        if hasattr(times, "joint_names"):
            wanted = Trajectory.from_message(times, self._joints)
        else:
            wanted = Trajectory(times, positions, velocities)  # type: ignore[arg-type]
        require_followable(self._system, wanted)
        self._give_up("replaced by a new trajectory")
        self._wanted, self._following = wanted, None

    @property
    def result(self) -> Result | None:
        """How the last trajectory ended. None until it has."""
        return self._following.result if self._following else None

    def _give_up(self, reason: str) -> None:
        self._wanted = None
        if self._following and not self.result:
            self._following.cancel(reason)

    def reset(self) -> None:
        """Call this when the next state does not follow from the last call, and is at rest."""
        if self._following:
            self._give_up("reset")
        super().reset()

    @property
    def goal(self) -> Array:
        """The state to reach. It is replaced as a whole."""
        return np.broadcast_to(self._controller.goal, self._controller.goal.shape)

    @goal.setter
    def goal(self, state: ArrayLike) -> None:
        goal = _vector("goal", state, self._system.state_names)
        limits = self._system.state_constraints
        if not np.isfinite(goal).all():
            raise InputError(f"goal: expected finite numbers, got {goal}")
        if not limits.contains(goal):
            broken = limits.labels[int(np.argmax(limits.excess(goal)))]
            raise InputError(f"goal: {goal} is outside the limit '{broken}'")
        self._give_up("replaced by a goal")
        self._controller.goal = goal

    def __call__(self, state: ArrayLike) -> Array:
        """The input to apply now. NaN in the measured state stands for what is not reported."""
        measured = _vector("state", state, self._system.state_names)
        if np.isinf(measured).any():
            raise InputError(f"state: expected finite numbers or NaN, got {measured}")
        if self._wanted and np.isfinite(measured[::2]).all():
            start = np.nan_to_num(measured)
            course = Course.of(self._system, self._joints, self._wanted, start)
            self._following = Following(self._controller, course, start)
            self._following.begin()
            self._wanted = None
        command = self._step(measured)
        if self._following and not self.result and self._controller.last:
            self._following.advance(self._controller.last)
        return command


class SafetyFilter(_OwnLoop):
    """Turns any policy's command into the nearest certified one. Call it once per period."""

    def __init__(self, plant: Plant, model: Model | None = None) -> None:
        document = plant.settings.document
        document = document | {"task": document["task"] | {"objective": "filter"}}
        super().__init__(Settings.build(document, plant.settings.derived), model)

    def __call__(self, state: ArrayLike, desired: ArrayLike) -> Array:
        """The input to apply now, given the measured state and the input that is asked for."""
        measured = _vector("state", np.ravel(state), self._system.state_names)
        wish = _vector("desired", np.ravel(desired), self._system.input_names)
        return self._step(measured, wish, "" if np.isfinite(wish).all() else "no command")
