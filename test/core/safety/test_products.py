"""Tubes against a fine integration of random nonlinear plants, with ranges of up to ±50%.

They get no search for a safe set. Their bounds are sampled in a box, as a certificate's are.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import norm_in

from safempc_ros.core.model.dynamics import Dynamics
from safempc_ros.core.model.expression import Expression
from safempc_ros.core.model.family import Family
from safempc_ros.core.model.gp import Kernel
from safempc_ros.core.model.prior import Prior
from safempc_ros.core.model.remainder import Domain, Remainder
from safempc_ros.core.safety.backup import Backup
from safempc_ros.core.safety.certificate import Certificate
from safempc_ros.core.safety.certifier import kick, steps_of, through_period
from safempc_ros.core.safety.estimator import advance, known_from
from safempc_ros.core.safety.options import Learning, Planner, Timing
from safempc_ros.core.safety.safe_set import SafeSet
from safempc_ros.core.safety.sensors import Noise, Observer
from safempc_ros.core.safety.sets import Polytope, half_widths
from safempc_ros.core.safety.system import System
from safempc_ros.core.safety.tube import Start, Tube
from safempc_ros.core.safety.verification.loop import BackupLoop

NAMES = "inertia", "gain", "drag", "weight", "length", "coupling"
# The box of each joint's position, speed and input.
REACH = 1.0, 4.0, 3.0
PLANTS, SLICES, STEPS = 200, 24, 3


def accelerations(q, v, u, p, shape, sin=np.sin, cos=np.cos):
    """One joint or two. `shape` picks the plant: how much it has of each kind of nonlinearity."""
    inertia, gain, drag, weight, length, coupling = p
    curved, quadratic, varying, cogging = shape
    forces = [
        gain * (u[k] + 0.1 * curved * u[k] ** 2)
        - 0.2 * drag * v[k] * (1 + 0.1 * quadratic * v[k] ** 2)
        + 0.8 * weight * length * sin(q[k])
        + 0.1 * cogging * sin(3 * length * q[k])
        for k in range(len(q))
    ]
    own = 0.05 * inertia * length * (1 + 0.3 * varying * cos(q[-1]))
    if len(q) == 1:
        return [forces[0] / own]
    shared = 0.004 * coupling * cos(q[0] - q[1])
    forces[0] = forces[0] - 0.004 * coupling * sin(q[0] - q[1]) * v[1] ** 2
    determinant = own**2 - shared**2
    return [(own * forces[k] - shared * forces[1 - k]) / determinant for k in (0, 1)]


class RandomPlant:
    """`force` bounds an unknown force on each joint, which changes at any moment."""

    def __init__(self, seed, joints, width, delay, jitter, feedback, drag_sign=1, force=0.0):
        self.force, self._pushes = force, np.zeros((PLANTS, joints))
        rng = self.rng = np.random.default_rng(seed)
        self.shape, self.m, self.n = rng.uniform(-1, 1, 4), joints, 2 * joints
        # A cubic drag of the other sign pushes, and takes a plant to infinity in a finite time.
        self.shape[1] = drag_sign * abs(self.shape[1])
        self.period = rng.choice([0.005, 0.01, 0.02])
        self.delay, self.jitter = delay * self.period, jitter * self.period
        self.radius = width * rng.choice([0.2, 1, 1], len(NAMES))
        self.system = self._system(self._family(), feedback)

    def _family(self):
        n, m = self.n, self.m
        x, u, p, forces = (ca.SX.sym("at", size) for size in (n, m, len(NAMES), 2 * m))
        parts = (ca.vertsplit(each) for each in (x[::2], x[1::2], u + forces[:m] + forces[m:], p))
        rate = ca.vec(
            ca.horzcat(x[1::2], ca.vertcat(*accelerations(*parts, self.shape, ca.sin, ca.cos))).T
        )
        traced = Expression.trace(ca.vertcat(x, u, p, forces), rate)
        dynamics = Dynamics(traced, n, m, self.period, self.delay, 0.005)
        # Each plant would need its own compilation.
        vars(dynamics)["library"] = None
        middle = np.pad(np.ones(len(NAMES)), (0, 2 * m))
        radius = np.r_[self.radius, np.full(m, self.force), np.zeros(m)]
        return Family(
            dynamics,
            (*NAMES, *(f"force {k}" for k in range(2 * m))),
            middle,
            middle - radius,
            middle + radius,
            varies=middle == 0,
            friction=np.zeros((m, 2)),
            driven=np.arange(m),
            held=np.array([*range(n), *list(range(n, n + m)) * (dynamics.queued + 1)]),
            reads=np.zeros((m, 3, dynamics.size)),
        )

    def _system(self, family, feedback):
        n, m, dynamics = self.n, self.m, family.dynamics
        s, reach = dynamics.states, np.array([*REACH[:2] * m, *[REACH[2]] * m])[family.held]
        names = tuple(f"z{k}" for k in range(len(reach)))
        states, inputs = (
            Polytope.box(-reach[part], reach[part], names[part]) for part in (np.s_[:n], np.s_[s:])
        )
        gain = np.pad(np.kron(np.eye(m), [-2.0, -0.4]), ((0, 0), (0, s - n)))
        backup = Backup(np.zeros(s), np.zeros(m), gain, inputs, family, np.zeros(0, int))
        noise = Noise(np.tile([1e-3, 1e-2], m), np.zeros(n), np.zeros(n), np.arange(n))
        observer = Observer(np.eye(s, n), np.diag(np.pad(noise.gaussian, (0, s - n))))
        loop = BackupLoop(backup, states, noise, observer, self.jitter, n)
        box = Polytope.box(-reach[:s], reach[:s], names[:s]).embed(s + n + m)
        safe_set = SafeSet(box, backup, np.array([-reach[:s], reach[:s]]))
        domain = Domain(-reach, reach, np.zeros((1, len(reach))), backup.free)
        remainder = Remainder.sample(family, loop.period, domain)
        # A process so small that it hides nothing.
        kernel = Kernel(np.full(m, 1e-14), np.ones((m, n)), np.zeros((m, n)))
        system = System(
            name="random",
            state_names=names[:n],
            input_names=names[s:],
            family=family,
            prior=Prior(family, dynamics.rate, backup.home, linearised=False),
            state_constraints=states,
            input_constraints=inputs,
            certificate=Certificate(loop, safe_set, states, remainder, None),
            stop_command=np.zeros(m),
            noise=noise,
            timing=Timing(0.0, self.jitter, 0.0, 1.0),
            planner=Planner(
                3.0, "tuning_free", STEPS, True, 0, 1, "sqp", None, 0.1, *[None] * 3, 0
            ),
            learning=Learning(True, np.arange(n), kernel, reach[:n], 1, 1.0, 0),
            task=None,
        )
        vars(system).update(fingerprint="random", tube_gain=gain * feedback)
        return system

    def flow(self, x, u, p, seconds):
        """Each plant for its own time, by the 3/8 rule in one small step."""

        def rate(at):
            found = accelerations(at.T[::2], at.T[1::2], u.T, p.T, self.shape)
            return np.stack([at[:, 1::2], np.transpose(found)], axis=2).reshape(at.shape)

        h = seconds[:, None]
        a = rate(x)
        b = rate(x + h * a / 3)
        c = rate(x + h * (b - a / 3))
        return x + h * (a + 3 * (b + c) + rate(x + h * (a - b + c))) / 8

    def through(self, x, sent, late, p):
        """States all through a period. `sent` and `late` end with the command of its tick."""
        ages = np.arange(len(sent))[::-1, None] * self.period
        begins = np.clip(np.array(late) + self.delay - ages, 0, self.period).T
        grid = np.tile(np.linspace(0, self.period, SLICES + 1), (len(x), 1))
        cuts, way = np.sort(np.hstack([grid, begins[:, -3:], begins[:, :3]])), []
        for start, seconds in zip(cuts.T, np.diff(cuts).T, strict=False):
            acting = np.maximum((begins <= start[:, None]).sum(axis=1) - 1, 0)
            acting = np.minimum(acting, (begins < self.period).sum(axis=1) - 1)
            flips = self.rng.random(self._pushes.shape) < np.linspace(0, 0.2, PLANTS)[:, None]
            self._pushes = np.where(flips, -self._pushes, self._pushes)
            x = self.flow(x, np.array(sent)[acting, np.arange(len(x))] + self._pushes, p, seconds)
            way.append(x)
        return np.array(way)

    def edge_of(self, shape):
        """Errors on the boundary of an ellipsoid of x."""
        directions = self.rng.standard_normal((PLANTS, self.n))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return directions @ np.linalg.cholesky(shape[: self.n, : self.n]).T

    def worst(self, tube, plants):
        """The largest norm in a plan's tubes, and excess over its bounds between ticks."""
        rng, system, n, m = self.rng, self.system, self.n, self.m
        queued, error = system.family.dynamics.queued, system.noise_shape
        self._pushes = self.force * rng.choice([-1, 1], (PLANTS, m))
        inputs = 0.9 * REACH[2] * rng.choice([-1, -0.3, 0, 1], (queued + 1 + STEPS, m))
        x = 0.3 * rng.uniform(-1, 1, n) * np.tile(REACH[:2], m)
        start = Start(np.append(x, inputs[1 : queued + 1]), error, inputs[0], error)
        steps = steps_of(tube, start, inputs[queued + 1 :])
        directions = np.vstack([np.eye(n), -np.eye(n)])
        rows = Polytope(directions, np.zeros(2 * n), ("",) * 2 * n)

        def lateness():
            return self.jitter * np.clip(rng.uniform(-0.5, 2, PLANTS), 0, 1)

        sent = [np.tile(each, (PLANTS, 1)) for each in inputs[: queued + 1]]
        x, late, norms, beyond = x + self.edge_of(error), [lateness() for _ in sent], [0.0], [-1.0]
        for t, step in enumerate(steps):
            reach = np.abs(step.stage.point) + np.sqrt(step.points.diagonal())
            if not (reach <= system.remainder.domain.upper).all():
                break  # The certifier would have refused the last step.
            offset = x + self.edge_of(error) - step.stage.point[:n]
            sent.append(step.stage.point[-m:] + (t > 0) * offset @ system.tube_gain[:, :n].T)
            late.append(lateness())
            way = self.through(x, sent, late, plants)
            bounds = through_period(tube, rows, step, number=99).max(axis=0)
            bounds = np.maximum(bounds, (x @ directions.T).max(axis=0))
            x = way[-1]
            norms += [norm_in(step.shape[:n, :n], each) for each in x - step.stage.following[:n]]
            slanted = np.vstack(
                [directions, rng.standard_normal((40, n)) / half_widths(step.shape)[:n]]
            )
            spread = step.spread(np.pad(slanted, ((0, 0), (0, len(step.shape) - n))))
            norms.append((((x - step.stage.following[:n]) @ slanted.T) / spread).max())
            beyond.append(((way @ directions.T).max(axis=(0, 1)) - bounds).max())
            beyond.append(self._beyond_kick(tube, step, x, sent[-1 - queued], plants))
        return max(norms), max(beyond)

    def _beyond_kick(self, tube, step, x, last, plants):
        """How much further than claimed the last input moves the plant while the next is late."""
        n, m, seconds = self.n, self.m, tube.period.lateness[0] / SLICES
        if tube.dynamics.queued or tube.system.tube_gain.any():
            return -1.0
        late = on_time = x
        for _ in range(SLICES):
            late = self.flow(late, last, plants, np.full(PLANTS, seconds))
            on_time = self.flow(on_time, 0 * last, plants, np.full(PLANTS, seconds))
        moved, doubt = kick(tube, step, np.zeros(n + m))
        return (np.abs(late - on_time - moved) - doubt)[:, 1::2].max()

    def worst_estimate(self, tube, age):
        """The largest norm of the error after a reading, taken while one input was held."""
        rng, system, n, count = self.rng, self.system, self.n, 60
        held = 0.9 * REACH[2] * rng.choice([-1, 0, 1], self.m)
        x = 0.3 * rng.uniform(-1, 1, n) * np.tile(REACH[:2], self.m)
        known = known_from(system, system.augment(x, held), held)
        way, plants = [np.tile(x, (count, 1))], self.corners()[:count]
        for seconds in np.repeat([self.period - age, age], SLICES) / SLICES:
            way.append(self.flow(way[-1], held[None], plants, np.full(count, seconds)))
        norms = []
        for reading, true in zip(way[SLICES], way[-1], strict=True):
            now = advance(tube, known, held, reading, age, trusted=False)[0]
            norms.append(norm_in(now.noise[:n, :n], true - now.state[:n]))
        return max(norms)

    def corners(self):
        return 1 + self.radius * np.clip(self.rng.uniform(-9, 9, (PLANTS, len(NAMES))), -1, 1)


PLANT = st.builds(
    RandomPlant,
    seed=st.integers(0, 2**31),
    joints=st.sampled_from([1, 2]),
    width=st.sampled_from([0.5, 0.3, 0.1]),
    delay=st.sampled_from([0, 0.3, 0.8, 1, 1.5]),
    jitter=st.sampled_from([0.4, 0.8, 0.05]),
    feedback=st.booleans(),
    force=st.sampled_from([0.0, 0.6]),
)


def check_before_any_data(plant):
    tube = Tube(plant.system, plant.system.initial_model())
    norms, beyond = np.transpose([plant.worst(tube, plant.corners()) for _ in range(4)])
    assert 0.1 < norms.max() <= 1
    assert beyond.max() <= 1e-9
    assert plant.worst_estimate(tube, age=0.7 * plant.period) <= 1


@settings(max_examples=8)
@given(PLANT)
def test_every_plant_of_the_ranges_stays_in_its_tube_at_and_between_ticks(plant):
    check_before_any_data(plant)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@settings(max_examples=300)
@given(PLANT)
def test_the_same_for_many_more_families(plant):
    check_before_any_data(plant)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_family_that_escapes_within_a_period_has_no_tube():
    plant = RandomPlant(2**31, 1, width=0.5, delay=0, jitter=0.4, feedback=False, drag_sign=-1)
    tube, error = Tube(plant.system, plant.system.initial_model()), plant.system.noise_shape
    start = Start(np.zeros(2), error, np.zeros(1), error)
    assert not np.isfinite(steps_of(tube, start, np.zeros((1, 1)))[0].shape).all()


@settings(max_examples=4)
@given(PLANT)
def test_so_does_every_plant_of_a_learned_set_whose_parameters_err_together(plant):
    """Data tells ratios such as gain over inertia, and leaves their common factor open."""
    system, rng, count = plant.system, plant.rng, len(NAMES)
    model, together = system.initial_model(), np.pad(np.ones(4), (0, count - 4))
    spread = 0.5 * plant.radius[:4].min() * together
    covariance = np.outer(spread, spread) + np.diag(np.square(0.03 * plant.radius))
    mean = 1 + 0.3 * plant.radius * rng.uniform(-1, 1, count)
    physics = replace(
        model.physics,
        mean=np.pad(mean, (0, 2 * plant.m)),
        covariance=np.pad(covariance / 9, (0, 2 * plant.m)),
    )
    tube = Tube(system, replace(model, physics=physics))
    directions = rng.choice([-1, 1], (PLANTS, len(physics.mean)))
    plants = (tube.bound.parameters + directions @ tube.bound.generators.T)[:, :count]
    norms, beyond = np.transpose([plant.worst(tube, plants) for _ in range(4)])
    assert norms.max() <= 1
    assert beyond.max() <= 1e-9


@pytest.mark.parametrize("allowed_for", [True, False])
def test_a_force_that_flips_within_a_period_needs_its_bound(allowed_for):
    plant = RandomPlant(
        0, 2, width=0.01, delay=0.3, jitter=0.05, feedback=True, force=0.6 * allowed_for
    )
    plant.force, tube = 0.6, Tube(plant.system, plant.system.initial_model())
    norms, beyond = np.transpose([plant.worst(tube, plant.corners()) for _ in range(4)])
    assert norms.max() > 0.5
    assert (norms.max() <= 1) == (beyond.max() <= 1e-9) == allowed_for


def test_without_the_products_of_its_rate_an_old_reading_misleads():
    plant = RandomPlant(seed=0, joints=1, width=0.5, delay=0, jitter=0.8, feedback=False)
    tube = Tube(plant.system, plant.system.initial_model())
    nothing = {name: 0 * getattr(tube.products, name) for name in ("rate_ratio", "rate_parameters")}
    tube.products = replace(tube.products, **nothing)
    assert max(plant.worst_estimate(tube, plant.period) for _ in range(10)) > 1


@pytest.mark.parametrize("left_out", [("ratio", "parameters"), ("lateness",)], ids=" and ".join)
def test_without_its_products_a_plant_leaves_the_tube(left_out):
    plant = RandomPlant(seed=0, joints=1, width=0.5, delay=0, jitter=0.8, feedback=False)
    tube = Tube(plant.system, plant.system.initial_model())
    nothing = {name: 0 * getattr(tube.products, name) for name in left_out}
    tube.products = replace(tube.products, **nothing)
    assert max(plant.worst(tube, plant.corners())[0] for _ in range(20)) > 1
