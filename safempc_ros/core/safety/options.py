"""What a plant file chooses, apart from the plant itself."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.gp import Kernel
from .sets import Polytope

_LADDER = (1, 2, 3, 4, 6, 9, 14, 20)
#: How the labels of the limits on the backup policy's accelerations begin.
BRAKING = "the braking of"


@dataclass(frozen=True)
class Planner:
    """How plans are made and certified. The plant file's `planner` keys describe each field."""

    beta: float
    tube: str
    safety_horizon: int
    adaptive_horizon: bool
    performance_horizon: int
    shared_inputs: int
    solver: str
    norm_bound: float | None
    delta: float
    lipschitz_error: Array | None
    lipschitz_deviation: Array | None
    lipschitz_mean_gradient: Array | None
    reserve: float

    @property
    def horizons(self) -> tuple[int, ...]:
        """The safety horizons to try, longest first. A longer limit only adds to them."""
        shorter = [each for each in _LADDER if self.adaptive_horizon and each < self.safety_horizon]
        return self.safety_horizon, *reversed(shorter)


@dataclass(frozen=True, eq=False)
class Task:
    """What the plant should do. The plant file's `task` keys describe each field."""

    objective: str
    start: Array
    start_tolerance: Array
    goal: Array
    weights: Array
    input_weights: Array
    change_weights: Array
    cost_weights: Array
    discount: float
    episodes: int
    steps: int
    backup_steps: int
    return_steps: int
    acceleration: Array | None = None

    def at_start(self, state: Array) -> bool:
        """Whether an episode may begin here."""
        return bool((np.abs(state[: len(self.start)] - self.start) <= self.start_tolerance).all())


@dataclass(frozen=True, eq=False)
class Learning:
    """How the model is learned.

    Attributes:
        physics: Whether the family's parameters are learned. Otherwise the learner is the paper's.
        features: The coordinates of z that the Gaussian process reads.
        kernel: The centre of the hyperparameter priors, and the kernel before any data. It has
            one output per joint with `physics`, and else one per physical state.
        reach: How far each feature typically strays from the setpoint.
        max_points: The most samples a model keeps.
        max_widening: The largest calibration factor that is still deployed.
        update_every: Steps between online posterior updates, 0 for none.
    """

    physics: bool
    features: Array
    kernel: Kernel
    reach: Array
    max_points: int
    max_widening: float
    update_every: int


@dataclass(frozen=True, eq=False)
class Outline:
    """What the search for a safe set is given, besides the backup loop.

    Attributes:
        caps: Further limits on s.
        names: Those of s.
        wrapping_with_an_end: The positions that wrap, and cannot turn for ever.
        decoupled: Whether each joint stops by itself.
        weights: The backup policy's on x and on u, if it is a plain LQR.
        basis: Identifies all settings that a certificate depends on.
    """

    caps: Polytope
    names: tuple[str, ...]
    wrapping_with_an_end: tuple[int, ...]
    decoupled: bool
    weights: tuple[Array, Array] | None = None
    basis: str = ""


@dataclass(frozen=True)
class Timing:
    """The declared bounds on timing, in seconds. The plant file's `timing` keys describe them."""

    lead: float
    jitter: float
    max_age: float
    state_timeout: float
