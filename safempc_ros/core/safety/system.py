"""Everything the controller is told about a plant."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..model.expression import Expression
from ..model.family import Family
from ..model.gp import Posterior
from ..model.learned import Model, Physics
from ..model.prior import Prior
from ..model.remainder import Remainder
from .backup import Backup
from .certificate import Certificate
from .options import Learning, Outline, Planner, Task, Timing
from .safe_set import SafeSet
from .sensors import Noise, Observer
from .sets import Polytope
from .turns import Turns

OPEN_LOOP_GROWTH = 5.0
# The estimator's gain is not the observer's, so this share of any error is taken to stay.
_UNCORRECTED = 0.2


@dataclass(frozen=True, eq=False)
class System:
    """A plant as the controller knows it. Constraints are on x; the safe set is on s.

    With another `certificate` it is the same plant, for which the same models and data hold.
    """

    name: str
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    family: Family
    prior: Prior
    state_constraints: Polytope
    input_constraints: Polytope
    certificate: Certificate
    stop_command: Array
    noise: Noise
    timing: Timing
    planner: Planner
    learning: Learning
    task: Task
    #: What a wrong `gravity_compensated` would add to the inputs, as a function of x.
    mistaken_gravity: Expression | None = None
    turns: Turns = field(default_factory=Turns)
    #: What a safe set for a learned model is made from. None if the declared one stays.
    outline: Outline | None = None
    #: The declared certificate, if `certificate` is another.
    first_certificate: Certificate | None = None

    @property
    def declared(self) -> Certificate:
        """The certificate for the plant file's own ranges."""
        return self.first_certificate or self.certificate

    @property
    def backup(self) -> Backup:
        """The backup policy."""
        return self.certificate.loop.backup

    @property
    def observer(self) -> Observer:
        """The filter that serves it."""
        return self.certificate.loop.observer

    @property
    def terminal(self) -> SafeSet:
        """Where plans must end."""
        return self.certificate.safe_set

    @property
    def region(self) -> Polytope:
        """Where tubes must stay. Each encoder's bias has moved the state constraints in."""
        return self.certificate.region

    @property
    def remainder(self) -> Remainder:
        """What the tubes' linearisation leaves out there."""
        return self.certificate.remainder

    @cached_property
    def safe_set(self) -> Polytope:
        """The states from which the backup policy gets to the setpoint."""
        return self.terminal.towards(self.backup.home)

    @cached_property
    def origin(self) -> Array:
        """The point z of the typical plant at the setpoint. Features are measured from it."""
        return np.asarray(self.backup.anchor[self.family.held])

    def features(self, points: Array) -> Array:
        """The Gaussian process's input for one point z, or a row of points each."""
        return np.asarray((points - self.origin).take(self.learning.features, axis=-1))

    def augment(self, state: Array, previous_input: Array) -> Array:
        """The state s, from the physical state x and an input that has been held for long."""
        return self.prior.lift(state, previous_input)[: self.prior.states]

    def holding(self, state: Array) -> Array:
        """The input that keeps the plant of the rest points near a physical state."""
        state = self.turns.continued(state, self.backup.home)
        rest = self.backup.rest_at(state[self.backup.free])[0]
        found = rest[self.prior.outputs :] if np.isfinite(rest).all() else self.backup.rest_input
        return self.backup.saturate(found)

    def refusal(self, state: Array, previous_input: Array | None = None) -> str:
        """Why control may not begin in this physical state. Empty if it may."""
        state = self.turns.continued(np.where(self.noise.source < 0, 0.0, state), self.backup.home)
        point = self.augment(
            state, self.holding(state) if previous_input is None else previous_input
        )
        rows = self.terminal.towards(self.terminal.best_rest(point))
        if rows.contains(point):
            return ""
        # From outside, the best rest point can be far off, and would overstate the distance.
        own = self.terminal.towards(self.backup.rest_at(state[self.backup.free])[0])
        rows = min(rows, own, key=lambda each: each.distance(point))
        row = int(np.argmax(rows.excess(point) / np.linalg.norm(rows.normals, axis=1)))
        values = ", ".join(
            f"{name} = {value:.3g}" for name, value in zip(self.state_names, state, strict=True)
        )
        return (
            f"the state ({values}) is outside the safe set by a distance of "
            f"{rows.distance(point):.3g}, at '{rows.labels[row]}'"
        )

    @property
    def estimate_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the fields of `Estimate`, in their order."""
        s, m, n = self.prior.states, self.prior.inputs, self.prior.outputs
        return [(s,), (s, s), (m,), (s, s), (s,), (s, s), (s, s), (n,), (s, s)]

    @cached_property
    def growth(self) -> float:
        """By what factor the typical plant's fastest mode grows in a step, without feedback."""
        jacobian = self.family.dynamics.linearise(self.origin, self.family.middle).jacobian
        return float(np.abs(np.linalg.eigvals(jacobian[:, : self.prior.states])).max())

    @cached_property
    def tube_gain(self) -> Array:
        """The feedback within a plan: the backup's gain, or none.

        Feedback brings the sensors' noise back in at every step. It pays only where an error would
        grow a lot without it.
        """
        slow = self.growth**self.planner.safety_horizon <= OPEN_LOOP_GROWTH
        return np.asarray(self.backup.gain * (not (slow and self.learning.physics)))

    @property
    def steady_time(self) -> float:
        """For how many seconds before a tick one and the same input has surely acted."""
        dynamics = self.family.dynamics
        return dynamics.period - dynamics.switch % dynamics.period - self.timing.jitter

    @cached_property
    def to_lateness(self) -> Array:
        """`Prior.to_lateness` for the latest command, where a tube has the least to spare."""
        return self.prior.to_lateness_of(self.timing.jitter)

    @cached_property
    def lateness_spills(self) -> bool:
        """Whether a late command can act in a later period than the one after its tick."""
        return self.prior.delay + self.timing.jitter > self.prior.period

    @cached_property
    def relative_constraints(self) -> tuple[Polytope, Polytope, Polytope]:
        """Rows with a slack of 1 at the setpoint: on u, on s, and on s beside a rest point."""
        backup = self.backup
        return (
            self.input_constraints.relative_to(backup.rest_input),
            self.region.embed(len(backup.setpoint)).relative_to(backup.setpoint),
            self.terminal.relative,
        )

    @cached_property
    def metric(self) -> Array:
        """Weighs directions of s by how soon they leave the safe set. It affects only tightness."""
        normals = self.safe_set.relative_to(self.backup.setpoint).normals
        return np.asarray(normals.T @ normals / len(normals))

    @cached_property
    def reading_metric(self) -> Array:
        """The same for an error that a reading is about to correct, by what is left of it then.

        Without a velocity to read, a small error of a position counts for much.
        """
        if self.noise.direct.all():
            return self.metric
        eye = np.eye(self.prior.states)
        kept = eye - self.observer.gain @ eye[self.noise.seen]
        return np.asarray(kept.T @ self.metric @ kept + _UNCORRECTED * self.metric)

    @cached_property
    def point_metric(self) -> Array:
        """The same for directions of z, through one step of the typical plant."""
        jacobian = self.family.dynamics.linearise(self.origin, self.family.middle).jacobian
        inputs = self.relative_constraints[0].embed(self.prior.size, self.prior.states).normals
        return np.asarray(jacobian.T @ self.metric @ jacobian + inputs.T @ inputs / len(inputs))

    @cached_property
    def noise_shape(self) -> Array:
        """The ellipsoid around the observed state that holds the true s."""
        return np.asarray(self.observer.error * (not self.noise.exact_states))

    @cached_property
    def noise_floor(self) -> Array:
        """The least noise on a one-step target: its own, and the start's through the dynamics."""
        n, kernel, variance = self.prior.outputs, self.learning.kernel, self.noise.variance
        if not self.noise.exact_states:
            variance = variance + self.prior(self.origin)[1][:n, :n] ** 2 @ variance
        # Below this the Gram matrix of repeated samples cannot be factorised.
        least = 1e-10 * kernel.diagonal(self.learning.reach[None])[0]
        return np.asarray(np.sqrt(np.maximum(variance, least.repeat(n // len(least)))))

    @cached_property
    def fingerprint(self) -> str:
        """Identifies what gives a transition or a model its meaning. Tasks and limits do not."""
        prior = self.prior
        # Rounded, so that another machine's last digits give the same answer.
        rounded = (np.round(np.concatenate([prior.signature(), self.origin]), 5) + 0.0).tolist()
        names = [self.state_names, self.input_names, self.learning.features.tolist()]
        text = json.dumps([names, prior.period, prior.delay, rounded])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def initial_model(self) -> Model:
        """The model before any data: the declared ranges, and all of the kernel's uncertainty."""
        learning, family, n = self.learning, self.family, self.prior.outputs
        outputs, physics, noise = len(learning.kernel.variance), None, self.noise_floor
        if learning.physics:
            mean, variance = family.middle.copy(), family.radius**2 / 3
            mean[family.forces] = family.friction.mean(axis=1)
            variance[family.forces] = np.ptp(family.friction, axis=1) ** 2 / 12
            physics, noise = Physics(mean, np.diag(variance), family.names), noise[1::2]
        nothing = np.zeros((0, len(learning.features))), np.zeros((0, outputs))
        empty = Posterior(learning.kernel, noise, *nothing)
        return Model(empty, np.ones(outputs), np.zeros(n), self.fingerprint, physics=physics)
