"""Runs the backup policy on nonlinear plants. `fast/runs.c` is tested against this file."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...model.dynamics import control_points, substeps
from ..fast.backup_records import simulate_compiled
from .draws import BIAS_SIGN, FIRST_DRAW, LATENESS, PUSH_STEPS, PUSHED_ROW, SLIDING, Runs
from .loop import BackupLoop

# The share of the force that would stop a joint which friction takes up in one go.
_GRIP = 0.7


class Outcomes(NamedTuple):
    """Per run. A run ends early once it is as far beyond a limit as the setpoint is inside it.

    Attributes:
        peaks: The largest excess over each of `BackupLoop.watched`, at or between ticks.
        peak_steps: The steps until then.
        finals: The last x.
        mean_inputs: The mean input over the last quarter.
        swings: Each joint's highest speed in that quarter.
        demands: The most that the policy asked of any input before it was cut. Its limits are at 1.
    """

    peaks: Array
    peak_steps: Array
    finals: Array
    mean_inputs: Array
    swings: Array
    demands: Array

    def select(self, chosen: Array) -> "Outcomes":
        """Those of some runs."""
        return Outcomes(*(each[chosen] for each in self))


def overshoots(loop: BackupLoop, runs: Runs, outcomes: Outcomes) -> Array:
    """The peaks that lie beyond their run's start by more than rounding. Others are -inf."""
    starts = loop.watched.excess(runs.starts[:, : len(loop.noise.source)])
    return np.where(outcomes.peaks > starts + 1e-8, outcomes.peaks, -np.inf)


def simulate(loop: BackupLoop, runs: Runs, readable: bool = False) -> Outcomes:
    """Each run for its own number of steps."""
    n, count = len(loop.noise.source), len(runs)
    peaks = loop.watched.excess(runs.starts[:, :n])
    out = Outcomes(
        peaks=peaks,
        peak_steps=np.zeros(peaks.shape),
        finals=runs.starts[:, :n].copy(),
        mean_inputs=np.zeros(runs.grips.shape),
        swings=np.zeros((count, n // 2)),
        demands=np.zeros(count),
    )
    if readable or not simulate_compiled(loop, runs, out):
        with np.errstate(all="ignore"):
            _simulate(loop, runs, out)
    return out._replace(mean_inputs=out.mean_inputs / np.maximum(runs.steps // 4, 1)[:, None])


def _simulate(loop: BackupLoop, runs: Runs, out: Outcomes) -> None:
    backup, family, dynamics = loop.backup, loop.backup.family, loop.backup.family.dynamics
    n, m, c = dynamics.outputs, dynamics.inputs, dynamics.continuous
    habits, each = runs.habits.T, np.arange(len(runs))
    state, observed, forces = runs.starts[:, :c], runs.observed, np.zeros_like(runs.grips)
    # Newest first. What acted before them is the certifier's business: see `certifier.kick`.
    queue = list(observed[:, c:].reshape(len(each), -1, m).transpose(1, 0, 2)[::-1])
    sent = queue + 2 * [queue[-1] if queue else runs.rests[:, n:]]
    for step in range(runs.steps.max()):
        running = (step < runs.steps) & (out.peaks.max(axis=1) <= 1)
        noise = runs.noise[(habits[FIRST_DRAW].astype(int) + step) % len(runs.noise)]
        plants, shares = _plants_in(loop, runs, step)
        offset = observed - backup.state_at(runs.rests)
        wanted = runs.rests[:, n:] + (runs.gains @ offset[:, :, None])[:, :, 0]
        demands = (np.abs(2 * wanted - sum(backup.input_bounds)) / backup.input_range).max(axis=1)
        out.demands[running] = np.maximum(out.demands, demands)[running]
        applied = backup.saturate(wanted)
        sent, earlier = [applied, *sent[: dynamics.queued + 2]], state
        settled = running & (4 * step >= 3 * runs.steps)
        out.mean_inputs[settled] += applied[settled]
        out.swings[settled] = np.maximum(out.swings, np.abs(state[:, 1:n:2]))[settled]

        share = np.where(habits[LATENESS] < 0, noise[:, -1], habits[LATENESS])
        late = dynamics.delay + loop.jitter * share
        whole = (late / dynamics.period + 1e-9).astype(int)
        part = np.maximum(late - whole * dynamics.period, 0.0)
        for age, duration in ((whole + 1, part), (whole, dynamics.period - part)):
            acting = np.array(sent)[age, each]
            points = np.hstack([state, np.tile(acting, dynamics.queued + 1)])
            plants[:, family.unknown] = loop.plants.band.force_of(points, shares)
            given = np.hstack([acting, plants[:, :-m]])
            way, forces = _flow(loop, runs, state, given, forces, duration)
            excess = np.nan_to_num(loop.watched.excess(way[:, :, :n]), nan=np.inf).max(axis=1)
            state, higher = way[:, -1], (excess > out.peaks) & running[:, None]
            out.peaks[higher], out.peak_steps[higher] = excess[higher], step + 1
        state = _shaken(loop, runs, state, step)
        out.finals[running] = state[running, :n]

        observed = dynamics.step(np.hstack([observed, applied]), family.middle)
        reading = _read(loop, state, earlier, habits[BIAS_SIGN], noise[:, :-1])
        observed = observed + (reading - observed[:, loop.noise.seen]) @ loop.observer.gain.T


def _plants_in(loop: BackupLoop, runs: Runs, step: int) -> tuple[Array, Array]:
    """`Plants.parameters` and `Plants.shares` during a step, with the pushes."""
    coordinates, left = runs.plants_in(step), runs.habits[:, PUSH_STEPS].astype(int) - step - 1
    shares, pushed = loop.plants.shares(coordinates), left >= 0
    if pushed.any():
        rows = runs.habits[pushed, PUSHED_ROW].astype(int)
        shares[pushed, loop.backup.family.unknown] = loop.worst_pushes[rows, left[pushed]]
    return loop.plants.parameters(coordinates), shares


def _shaken(loop: BackupLoop, runs: Runs, state: Array, step: int) -> Array:
    """Its draws are from half a pool further on, so that they are independent of the sensors'."""
    pool, shaking = len(runs.noise), loop.plants.shaking
    rows = (runs.habits[:, FIRST_DRAW].astype(int) + step + pool // 2) % pool
    changes = shaking * runs.noise[rows, : len(shaking)]
    return np.asarray(state + changes @ loop.period.dynamics.joint_effect().T)


def _read(loop: BackupLoop, state: Array, earlier: Array, sign: Array, draws: Array) -> Array:
    noise = loop.noise
    wrong = np.where(sign[:, None] == 0, np.where(state > earlier, -1, 1), sign[:, None])
    reading = state[:, noise.seen] + noise.deviation[noise.reported] * draws
    reading += noise.bias[noise.reported] * wrong[:, noise.seen]
    unit = noise.resolution[noise.reported]
    return np.where(unit > 0, unit * np.round(reading / unit), reading)


def _flow(
    loop: BackupLoop, runs: Runs, state: Array, given: Array, forces: Array, duration: Array
) -> tuple[Array, Array]:
    """Control points of the way, and the friction: what would stop each joint, as far as it can."""
    family, dynamics = loop.backup.family, loop.backup.family.dynamics

    def rate(at: Array) -> Array:
        return dynamics.rate(np.hstack([at, given, forces]).T).T

    if loop.plants.hull.friction.any():
        most, span = runs.parameters[:, family.forces], np.maximum(duration, dynamics.period / 4)
        speeds, changes = (each[:, 2 * family.driven + 1] for each in (state, rate(state)))
        stuck = np.abs(speeds) < span[:, None] * np.abs(most * runs.grips)
        limit = most * np.where(stuck, 1.0, runs.habits[:, [SLIDING]])
        wanted = forces - _GRIP * (speeds / span[:, None] + changes) / runs.grips
        forces = np.where(duration[:, None] > 0, np.clip(wanted, -limit, limit), forces)
    counts, way = np.ceil(duration / dynamics.substep - 1e-9), [state[:, None]]
    for k in range(substeps(duration.max(), dynamics.substep)):
        lengths = np.where(k < counts, duration / np.maximum(counts, 1), 0.0)
        way.append(control_points(rate, way[-1][:, -1], lengths[:, None]))
    return np.hstack(way), forces
