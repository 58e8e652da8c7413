"""The safety filter for Gymnasium. It needs the `gym` extra."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .core.arrays import Array
from .core.model.learned import Model
from .errors import InputError
from .extras import optional
from .loop.safe_mpc import SafetyFilter
from .plants.loader import Plant
from .plants.simulator import Simulator

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = optional("gymnasium", "gym")

__all__ = ["PlantEnv", "SafetyWrapper"]
Step = tuple[Any, Any, bool, bool, dict[str, Any]]


class PlantEnv(gymnasium.Env):
    """A plant file's simulator and task. The reward is minus the cost; `info` has `violation`."""

    def __init__(self, plant: Plant) -> None:
        self._plant, system = plant, plant.system
        self._simulator, self._steps = Simulator(plant), 0
        lower, upper = system.backup.input_bounds
        self.action_space = gymnasium.spaces.Box(lower, upper, dtype=np.float64)
        self.observation_space = gymnasium.spaces.Box(
            -np.inf, np.inf, (system.prior.outputs,), np.float64
        )

    def _observe(self) -> Array:
        """A velocity that is not reported reads 0."""
        return np.nan_to_num(self._simulator.measure())

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin at `task.start`."""
        super().reset(seed=seed)
        self._simulator.reset()
        self._simulator.rng, self._steps = self.np_random, 0
        return self._observe(), {}

    def step(self, action: Array) -> Step:
        """One period. A violation ends the episode."""
        system, self._steps = self._plant.system, self._steps + 1
        self._simulator.step(np.clip(action, *system.backup.input_bounds))
        state = self._simulator.state
        cost = float((state - system.task.goal) ** 2 @ system.task.cost_weights)
        broken, over = (
            not system.state_constraints.contains(state),
            self._steps >= system.task.steps,
        )
        return self._observe(), -cost, broken, over, {"violation": broken}


class SafetyWrapper(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Passes each action through a `SafetyFilter`, which is its `filter`.

    An action is the plant's inputs, and a step is its period. `info` gains `safety_mode` and
    `applied_action`. The stop command truncates the episode.

    Args:
        env: The environment. It must reset to a state in the safe set.
        plant: What is known of it.
        state: Gives the plant's state from an observation, if they differ.
        model: The model to start from.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        plant: Plant,
        state: Callable[[Any], ArrayLike] = np.asarray,
        model: Model | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, plant=plant, state=state, model=model, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        space, names = env.action_space, plant.system.input_names
        if not isinstance(space, gymnasium.spaces.Box) or space.shape != (len(names),):
            raise InputError(f"expected actions in a Box of {', '.join(names)}, got {space}")
        lower, upper = plant.system.backup.input_bounds
        # An environment that clips would change the certified input.
        slack = 1e-6 * (upper - lower)
        if (space.low > lower + slack).any() or (space.high < upper - slack).any():
            raise InputError(
                f"the plant's inputs go from {lower} to {upper}, beyond the actions in {space}. "
                "Narrow constraints.bounds, or put wrappers that rescale actions outside this one"
            )
        self.filter, self._state, self._space = SafetyFilter(plant, model), state, space
        self._measured: Array | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Reset both. What was learned stays."""
        observation, info = self.env.reset(seed=seed, options=options)
        self.filter.reset()
        self._measured = np.array(self._state(observation), dtype=float)
        return observation, info

    def step(self, action: Any) -> Step:
        """Apply the certified input that is nearest to the action."""
        if self._measured is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        applied = self.filter(self._measured, action).astype(self._space.dtype)
        applied = np.clip(applied, self._space.low, self._space.high)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self._measured, mode = np.array(self._state(observation), dtype=float), self.filter.mode
        info = info | {"safety_mode": mode, "applied_action": applied}
        return observation, reward, terminated, truncated or mode == "stop", info
