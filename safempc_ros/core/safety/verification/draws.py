"""What the runs of the backup policy are given. Each is drawn independently of the others."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...model.curves import INPUT
from .loop import BackupLoop, settling_steps

# Rows of noise, of which each run reads a stretch. It is prime, so that no run meets its own cycle.
_POOL = 65_521
_CORNER_SHARE = 0.75
# Friction in motion is at least this share of that at rest.
_LEAST_SLIDING = 0.6
# In runs where anything jumps, each parameter that varies takes part with this chance. One does.
_JUMPING = 0.8
# This share of the runs begins with the unknown forces that are worst for one limit.
_PUSHED = 0.5
# A run that a learned force makes slow lasts at most this many times as long for it.
_MOST_DRIFT = 8
#: The columns of `Runs.habits`.
FIRST_DRAW, JUMP_STEPS, LATENESS, SLIDING, BIAS_SIGN, PUSHED_ROW, PUSH_STEPS = range(7)


@dataclass(frozen=True, eq=False)
class Runs:
    """One row per run, and the `noise` that all of them read from.

    Attributes:
        observed: The observer's state at the start.
        parameters: The plant's coordinates. The entries of the forces hold its friction at rest.
        swapped: The plant that it jumps to and from. It differs only in parameters that vary.
        grips: The acceleration of each driven joint per unit of its input.
        habits: Where its noise begins; the steps between jumps, or minus the steps that it spends
            as `swapped` before its only jump; its lateness as a share of the jitter, or -1 for
            random; sliding friction as a share; the sign of a velocity's bounded error, or 0 for
            one that lags; a row of `BackupLoop.worst_pushes`, and for how many steps it gets those.
        poles: The size of its plant's slowest pole, where that plant stands still.
        steps: How long it runs: until that pole has settled, and the typical plant has. That time
            counts from an only jump, and from the end of the pushes.
        noise: Rows of the sensors' noise, and last a share of the jitter.
    """

    starts: Array
    observed: Array
    rests: Array
    gains: Array
    parameters: Array
    swapped: Array
    grips: Array
    habits: Array
    poles: Array
    steps: Array
    noise: Array

    def __len__(self) -> int:
        return len(self.starts)

    def _by_run(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if name != "noise"}

    def __getitem__(self, rows: Array | slice) -> "Runs":
        return replace(self, **{name: value[rows] for name, value in self._by_run().items()})

    def joined(self, other: "Runs") -> "Runs":
        """These, and then others that read the same noise."""
        theirs = other._by_run()
        both = {name: np.concatenate([own, theirs[name]]) for name, own in self._by_run().items()}
        return replace(self, **both)

    def plants_in(self, step: int | Array) -> Array:
        """Each run's plant during a step, which counts from 0."""
        jumps = self.habits[:, JUMP_STEPS]
        swapped = np.where(jumps < 0, step < -jumps, step // jumps % 2 > 0)
        return np.where(swapped[:, None], self.swapped, self.parameters)

    def lasting(self, steps: int) -> "Runs":
        """The same runs, all of one length."""
        return replace(self, steps=np.full(len(self), steps))


def draw_plants(loop: BackupLoop, count: int, rng: np.random.Generator) -> Array:
    """Rows of `Runs.parameters`. Three in four are at a corner of all ranges."""
    family = loop.plants.box
    extreme = rng.random((count, 1)) < _CORNER_SHARE
    plants = np.where(extreme, family.sample_corners(rng, count), family.sample(rng, count))
    most = (plants[:, family.forces] > 0) | (rng.random((count, 1)) < 0.5)
    plants[:, family.forces] = np.where(most, family.friction[:, 1], family.friction[:, 0])
    return plants


def draw_runs(
    loop: BackupLoop,
    starts: Array,
    rests: Array,
    rng: np.random.Generator,
    plants: Array | None = None,
    noise: Array | None = None,
) -> Runs:
    """For each start its habits, and a plant unless they are given. So too for the noise."""
    backup, family, count = loop.backup, loop.backup.family, len(starts)
    plants = draw_plants(loop, count, rng) if plants is None else plants
    habits = np.column_stack(
        [
            rng.integers(_POOL, size=count),
            np.ceil(loop.settling_steps ** rng.random(count)),
            rng.choice([1.0, 1.0, 0.0, -1.0], count),
            rng.uniform(_LEAST_SLIDING, 1.0, count),
            rng.choice([0.0, 0.0, 1.0, -1.0], count),
            *_pushes(loop, count, rng),
        ]
    )
    poles, steps = _settling(loop, rests, plants, habits[:, LATENESS] != 0)
    if noise is None:
        noise = rng.standard_normal((_POOL, len(loop.noise.seen)))
        noise = np.column_stack([noise, rng.random(_POOL)])
    slopes = backup.balance(rests, family.middle)[1]
    grips = slopes[:, family.driven, np.arange(-len(family.driven), 0)]
    runs = Runs(
        starts=starts,
        observed=starts + _observer_errors(loop, count, rng),
        rests=rests,
        gains=backup.gain_at(rests),
        parameters=plants,
        swapped=plants,
        grips=np.where(grips == 0, 1e-9, grips),
        habits=habits,
        poles=poles,
        steps=steps,
        noise=noise,
    )
    return _with_jumps(loop, runs, rng)


def _pushes(loop: BackupLoop, count: int, rng: np.random.Generator) -> Array:
    """`PUSHED_ROW` and `PUSH_STEPS`."""
    if not loop.plants.band.bound.any():
        return np.zeros((2, count))
    steps = np.ceil(loop.settling_steps ** np.sqrt(rng.random(count)))
    rows = rng.integers(len(loop.worst_pushes), size=count)
    return np.array([rows, np.where(rng.random(count) < _PUSHED, steps, 0)])


def pushed_towards(loop: BackupLoop, runs: Runs, rows: Array, steps: Array) -> Runs:
    """The runs, with the unknown forces that are worst for some limits after some steps."""
    if not loop.plants.band.bound.any():
        return runs
    habits = runs.habits.copy()
    habits[:, PUSHED_ROW], habits[:, PUSH_STEPS] = rows, np.minimum(steps, loop.settling_steps)
    return taking_after(loop, runs, runs, habits)


def at_rest(loop: BackupLoop, plants: Array, rests: Array) -> Array:
    """`Plants.frozen` at rest points."""
    return loop.plants.frozen(plants, rests[:, loop.backup.family.held])


def _settling(loop: BackupLoop, rests: Array, plants: Array, late: Array) -> tuple[Array, Array]:
    """`Runs.poles`, and the steps that each plant needs.

    One that cannot settle at this balance gets the typical time to find another. A learned force's
    slope may leave one creeping, to or from its balance, and it gets the time for that too.
    """
    frozen, band = at_rest(loop, plants, rests), loop.plants.band
    points = loop.balances(rests, frozen).points
    poles = loop.poles_at(rests, points, frozen, late)
    steps = np.where(loop.too_slow(poles), 0, settling_steps(poles)).clip(loop.settling_steps)
    if band.swing[:, :INPUT].any():
        sloped = loop.poles_at(rests, points, frozen, late, band)
        creeping = settling_steps(np.minimum(sloped, 1 / sloped))
        steps = np.maximum(steps, creeping.clip(max=_MOST_DRIFT * loop.settling_steps))
    return poles, steps


def _with_jumps(loop: BackupLoop, runs: Runs, rng: np.random.Generator) -> Runs:
    """What varies stays as it is in a third of the runs, jumps once in a third, or to and fro.

    Only the first two hold a corner for long enough to show a slow fall.
    """
    family, count = loop.plants.box, len(runs)
    varies = family.varies & (family.radius > 0)
    varies[family.forces] = False
    if not varies.any():
        return runs
    never, once, _ = rng.integers(3, size=count) == np.arange(3)[:, None]
    lots = np.where(varies, rng.random(runs.parameters.shape), np.inf)
    jumping = ~never[:, None] & (lots <= lots.min(axis=1, keepdims=True).clip(_JUMPING))
    swapped, habits = _mirrored(loop, runs.parameters, jumping), runs.habits.copy()
    steps = runs.steps[once]
    if varies[family.physical].any():
        steps = _settling(loop, runs.rests[once], swapped[once], habits[once, LATENESS] != 0)[1]
    habits[once, JUMP_STEPS] = -np.ceil(steps ** rng.random(len(steps)))
    return replace(runs, swapped=swapped, habits=habits, steps=runs.steps + _wait(habits))


def _mirrored(loop: BackupLoop, plants: Array, jumping: Array) -> Array:
    return np.where(jumping, 2 * loop.plants.box.middle - plants, plants)


def _wait(habits: Array) -> Array:
    """The steps before an only jump and the end of the pushes, or none."""
    return np.asarray(np.maximum(-habits[:, JUMP_STEPS], habits[:, PUSH_STEPS]).astype(int))


def taking_after(loop: BackupLoop, runs: Runs, others: Runs, habits: Array) -> Runs:
    """The runs with the given habits. In each, the same parameters jump as in one of `others`."""
    return replace(
        runs,
        swapped=_mirrored(loop, runs.parameters, others.swapped != others.parameters),
        habits=habits,
        steps=runs.steps - _wait(runs.habits) + _wait(habits),
    )


def moved(
    loop: BackupLoop, runs: Runs, rests: Array, errors: Array, rng: np.random.Generator
) -> Runs:
    """The same plants and habits for at least as long, from errors around other rest points."""
    starts = loop.backup.state_at(rests) + errors
    drawn = draw_runs(loop, starts, rests, rng, runs.parameters, runs.noise)
    drawn = taking_after(loop, drawn, runs, runs.habits)
    return replace(
        drawn,
        observed=starts + runs.observed - runs.starts,
        steps=np.maximum(drawn.steps, runs.steps),
    )


def _observer_errors(loop: BackupLoop, count: int, rng: np.random.Generator) -> Array:
    """In any direction, and any share of the way to the observer's bound."""
    c = loop.backup.family.dynamics.continuous
    values, axes = np.linalg.eigh(loop.observer.error[:c, :c])
    errors = rng.standard_normal((count, c))
    errors *= rng.random((count, 1)) / np.linalg.norm(errors, axis=1, keepdims=True)
    errors = errors * np.sqrt(np.abs(values)) @ axes.T
    return np.pad(errors, ((0, 0), (0, len(loop.observer.error) - c)))


def slowest_plants(loop: BackupLoop, rests: Array, plants: Array) -> tuple[Array, Array]:
    """From each plant, the corner that is reached by making it ever slower, and its pole.

    With many parameters, no random corner comes near the worst. Each move here takes one parameter
    to an end of its range.
    """
    family, plants = loop.plants.box, plants.copy()

    def poles_of(tried: Array) -> Array:
        smooth, late = at_rest(loop, tried, rests), np.ones(len(tried), dtype=bool)
        return np.maximum(*(loop.slowest_poles(rests, smooth, each) for each in (late, ~late)))

    poles = poles_of(plants)
    # A second pass, since one parameter's worst end depends on the others.
    for p in np.tile(family.ranged, 2):
        for end in (family.lower[p], family.upper[p]):
            tried = plants.copy()
            tried[:, p] = end
            slower = (found := poles_of(tried)) > poles
            plants[slower], poles[slower] = tried[slower], found[slower]
    return plants, poles
