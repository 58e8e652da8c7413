"""Everything the controller is told about a plant."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..arrays import Array
from ..model.gp import Kernel, Posterior
from ..model.learned import Model
from ..model.prior import Prior
from .backup import Backup
from .sets import Polytope, minkowski_sum, zonotope_shape

# The chance that one Gaussian measurement error leaves the noise ellipsoid.
NOISE_RISK = 1e-4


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

    @property
    def horizons(self) -> range:
        """The safety horizons to try, in order."""
        return range(
            self.safety_horizon, 0 if self.adaptive_horizon else self.safety_horizon - 1, -1
        )


@dataclass(frozen=True, eq=False)
class Task:
    """What the plant should do. The plant file's `task` keys describe each field."""

    objective: str
    start: Array
    start_tolerance: Array
    goal: Array
    weights: Array
    input_weights: Array
    cost_weights: Array
    discount: float
    episodes: int
    steps: int
    backup_steps: int
    return_steps: int

    def at_start(self, state: Array) -> bool:
        """Whether an episode may begin here."""
        return bool((np.abs(state[: len(self.start)] - self.start) <= self.start_tolerance).all())


@dataclass(frozen=True, eq=False)
class Learning:
    """How the model is learned.

    Attributes:
        features: The coordinates of z that the Gaussian process reads.
        kernel: The centre of the hyperparameter priors, and the kernel before any data.
        reach: How far each feature typically strays from the setpoint.
        max_points: The most samples a model keeps.
        max_widening: The largest calibration factor that is still deployed.
        update_every: Steps between online posterior updates, 0 for none.
    """

    features: Array
    kernel: Kernel
    reach: Array
    max_points: int
    max_widening: float
    update_every: int


@dataclass(frozen=True)
class Timing:
    """The declared bounds on timing, in seconds. The plant file's `timing` keys describe them."""

    lead: float
    jitter: float
    max_age: float
    state_timeout: float


@dataclass(frozen=True, eq=False)
class Noise:
    """Measurement error per physical state: Gaussian, plus a bounded `bias`.

    `exact_states` is the paper's setting: planning sees the truth and only targets are noisy.
    """

    deviation: Array
    bias: Array
    exact_states: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """A plant as the controller knows it. Constraints are on x; the safe set is on s.

    Tubes must stay in `region`: the state constraints, closed off where a nonlinear prior's
    curvature bound ends.
    """

    name: str
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    prior: Prior
    state_constraints: Polytope
    region: Polytope
    input_constraints: Polytope
    backup: Backup
    safe_set: Polytope
    stop_command: Array
    noise: Noise
    timing: Timing
    planner: Planner
    learning: Learning
    task: Task

    @cached_property
    def origin(self) -> Array:
        """The point z of the backup policy at rest. Features are measured from it."""
        return np.concatenate([self.backup.setpoint, self.backup.rest_input])

    def features(self, points: Array) -> Array:
        """The Gaussian process's input for one point z, or a row of points each."""
        return np.asarray((points - self.origin).take(self.learning.features, axis=-1))

    def augment(self, state: Array, previous_input: Array) -> Array:
        """The state s, from the physical state x."""
        return np.concatenate([state, previous_input]) if self.prior.delay > 0 else state

    def refusal(self, state: Array, previous_input: Array | None = None) -> str:
        """Why control may not begin in this physical state. Empty if it may."""
        point = self.augment(
            state, self.backup.rest_input if previous_input is None else previous_input
        )
        if self.safe_set.contains(point):
            return ""
        row = int(
            np.argmax(self.safe_set.excess(point) / np.linalg.norm(self.safe_set.normals, axis=1))
        )
        values = ", ".join(
            f"{name} = {value:.3g}" for name, value in zip(self.state_names, state, strict=True)
        )
        return (
            f"the state ({values}) is outside the safe set by a distance of "
            f"{self.safe_set.distance(point):.3g}, at '{self.safe_set.labels[row]}'"
        )

    @cached_property
    def lateness_spills(self) -> bool:
        """Whether a late command can act in the next period, so that any change must be allowed."""
        return self.prior.delay + self.timing.jitter > self.prior.period

    @cached_property
    def relative_constraints(self) -> tuple[Polytope, Polytope, Polytope]:
        """Input, state and terminal constraints with a slack of 1 at the setpoint, on u, s, s."""
        setpoint = self.backup.setpoint
        return (
            self.input_constraints.relative_to(self.backup.rest_input),
            self.region.embed(len(setpoint)).relative_to(setpoint),
            self.safe_set.relative_to(setpoint),
        )

    @cached_property
    def metric(self) -> Array:
        """Weighs directions of s by how soon they leave the safe set. It affects only tightness."""
        normals = self.relative_constraints[2].normals
        return np.asarray(normals.T @ normals / len(normals))

    @cached_property
    def point_metric(self) -> Array:
        """The same for directions of z, through one step of the prior."""
        jacobian = self.prior(self.origin)[1]
        inputs = self.relative_constraints[0].embed(self.prior.size, self.prior.states).normals
        return np.asarray(jacobian.T @ self.metric @ jacobian + inputs.T @ inputs / len(inputs))

    @cached_property
    def noise_shape(self) -> Array:
        """The ellipsoid around a fresh measurement that holds the true s."""
        hidden = self.prior.states - self.prior.outputs
        if self.noise.exact_states:
            return np.zeros((self.prior.states, self.prior.states))
        radius = chdtri(self.prior.outputs, NOISE_RISK)
        gaussian = np.diag(np.pad(radius * self.noise.deviation**2, (0, hidden)))
        bias = zonotope_shape(np.diag(np.pad(self.noise.bias, (0, hidden))), self.metric)
        return minkowski_sum(gaussian, bias, self.metric)

    @cached_property
    def noise_floor(self) -> Array:
        """The least noise on a learning target: its own, and the start's through the dynamics."""
        n = self.prior.outputs
        variance = self.noise.deviation**2 + self.noise.bias**2 / 3
        if not self.noise.exact_states:
            variance = variance + self.prior(self.origin)[1][:n, :n] ** 2 @ variance
        # Below this the Gram matrix of repeated samples cannot be factorised.
        least = 1e-10 * self.learning.kernel.diagonal(self.learning.reach[None])[0]
        return np.asarray(np.sqrt(np.maximum(variance, least)))

    @cached_property
    def fingerprint(self) -> str:
        """Identifies what gives a transition or a model its meaning. Tasks and limits do not."""
        prior = self.prior
        probes = np.cos(np.outer([1.0, 2.0, 3.0], np.arange(1, prior.size + 1))) / 4
        numbers = np.concatenate([prior.predict(probes).ravel(), self.origin])
        # Rounded, so that another machine's last digits give the same answer.
        rounded = (np.round(numbers, 5) + 0.0).tolist()
        names = [self.state_names, self.input_names, self.learning.features.tolist()]
        text = json.dumps([names, prior.period, prior.delay, rounded])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def initial_model(self) -> Model:
        """The model before any data: the prior, with all of the kernel's uncertainty."""
        n, size = self.prior.outputs, len(self.learning.features)
        empty = Posterior(
            self.learning.kernel, self.noise_floor, np.zeros((0, size)), np.zeros((0, n))
        )
        return Model(empty, np.ones(n), np.zeros(n), self.fingerprint)
