"""A plant drawn from the declared ranges. It shares only its equations with the controller."""

import math
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from ...core.arrays import Array
from ...core.model.expression import Buffered
from ...plants.loader import Plant

# A period is cut into at least this many pieces, of at most this many seconds with dry friction.
_PIECES, _STICKY_PIECE = 8, 0.002
# Further cuts: where up to two commands begin to act, and where a velocity's window begins.
_EXTRA_CUTS = 3
_INSTANT = 1e-12
# Friction in motion may be this share of that at rest, which holds below this speed.
_SLIDING, _CREEP = 0.75, 1e-3
_CORNER_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Truth:
    """One plant: its parameters, friction and lag per input, and bias per state."""

    parameters: Array
    breakaway: Array
    sliding: Array
    lag: Array
    bias: Array


def between(rng: np.random.Generator, lower: Array, upper: Array, corner: bool) -> Array:
    """Each value at an end of its range, or anywhere in it."""
    shares = rng.random(np.shape(lower))
    return np.asarray(lower + (upper - lower) * (np.round(shares) if corner else shares))


def draw_truth(plant: Plant, rng: np.random.Generator) -> Truth:
    """Half of the plants have every value at an end of its range."""
    joints, corner = plant.settings.document["joints"], bool(rng.random() < _CORNER_SHARE)
    friction, lag = (
        np.array([joint[key] or (0.0, 0.0) for joint in joints if joint["input"]]).T
        for key in ("dry_friction", "lag")
    )
    bias = np.ravel([(joint["bias"] or 0.0, 0.0) for joint in joints])
    breakaway = between(rng, friction[0], friction[1], corner)
    return Truth(
        between(rng, plant.equations.lower, plant.equations.upper, corner),
        breakaway,
        between(rng, np.maximum(friction[0], _SLIDING * breakaway), breakaway, corner),
        between(rng, lag[0], lag[1], corner),
        between(rng, -bias, bias, corner),
    )


def _three_eighths(rate: ca.Function, x: ca.SX, given: ca.SX, h: ca.SX) -> ca.SX:
    """Kutta's 3/8 rule, of fourth order. The controller's model uses the classical one."""
    a = rate(x, given)
    b = rate(x + h * a / 3, given)
    c = rate(x + h * (b - a / 3), given)
    return x + h * (a + 3 * (b + c) + rate(x + h * (a - b + c), given)) / 8


def _piece(plant: Plant) -> ca.Function:
    """(x, efforts, filtered velocities) after a time under one command."""
    joints, n, m = plant.settings.joints, plant.system.prior.outputs, plant.system.prior.inputs
    sizes = n, m, n // 2, m, 1, len(plant.equations.names), n, m, m, m
    x, effort, filtered, u, h, p, push, breakaway, sliding, lag = (
        ca.SX.sym(f"part{k}", size) for k, size in enumerate(sizes)
    )
    slope = plant.equations.rate.symbolic(ca.vertcat(x, u, p)) + push
    rate = ca.Function("rate", [x, ca.vertcat(u, p, push)], [slope])
    kept = ca.exp(-h / (lag + _INSTANT))
    acting, rows = u + (effort - u) * lag * (1 - kept) / h, (2 * joints.driven + 1).tolist()
    if plant.system.family.friction.any():
        # Each joint's friction in turn is what would stop it, as far as it can.
        left, grip = ca.substitute(
            [x[rows] / h + slope[rows], ca.jacobian(slope[rows], u)], [u], [acting]
        )
        most, held = ca.if_else(ca.fabs(x[rows]) < _CREEP, breakaway, sliding), ca.SX.zeros(m)
        for i in list(range(m)) * min(m, 4):
            wanted = held[i] - (left[i] + grip[i, :] @ held) / grip[i, i]
            held[i] = ca.fmax(-most[i], ca.fmin(most[i], wanted))
        acting = acting + held
    end = _three_eighths(rate, x, ca.vertcat(acting, p, push), h)
    filters = ca.DM(
        [each["velocity_filter"] or _INSTANT for each in plant.settings.document["joints"]]
    )
    trail = (end[1::2] - x[1::2]) * filters / h
    smoothed = end[1::2] - trail + ca.exp(-h / filters) * (filtered - x[1::2] + trail)
    return ca.Function(
        "piece",
        [
            ca.vertcat(x, effort, filtered),
            ca.vertcat(u, h),
            ca.vertcat(p, push, breakaway, sliding, lag),
        ],
        [ca.vertcat(end, u + (effort - u) * kept, smoothed)],
        {"cse": True},
    )


@lru_cache(maxsize=4)
def _period(plant: Plant) -> tuple[Buffered, int]:
    """One call for all pieces of a period, and how many of them are regular."""
    family = plant.system.family
    longest = min(family.dynamics.substep / 2, _STICKY_PIECE if family.friction.any() else np.inf)
    count, piece = max(math.ceil(family.dynamics.period / longest), _PIECES), _piece(plant)
    start, constants = (ca.MX.sym("given", piece.size1_in(k)) for k in (0, 2))
    pieces = ca.MX.sym("pieces", piece.size1_in(1), count + _EXTRA_CUTS)
    path = piece.mapaccum(count + _EXTRA_CUTS)(start, pieces, constants)
    return Buffered(ca.Function("period", [start, pieces, constants], [path])), count


class TruePlant:
    """Moves and is read as its `truth` says, which may be replaced between steps.

    Attributes:
        state: The physical state.
        push: What a hand adds to the state's derivative.
    """

    def __init__(self, plant: Plant, truth: Truth, rng: np.random.Generator) -> None:
        self.truth, self._system, self._rng = truth, plant.system, rng
        self._joints, (self._advance, count) = plant.settings.joints, _period(plant)
        period = plant.system.prior.period
        self._grid = np.linspace(0, period, count + 1)
        self._window_start = period - self._joints.window
        self.reset(plant.system.task.start)

    def reset(self, state: Array) -> None:
        """Let go in a state, under the input that would hold the typical plant there."""
        self.state = self._earlier = np.array(state, dtype=float)
        self.push, held = np.zeros(len(state)), self._system.holding(self.state + self.truth.bias)
        self._whole = np.concatenate([self.state, held, self.state[1::2]])
        # The command that acts and those on their way, each with the seconds until it does.
        self._waits, self._commands = [-np.inf], [held]
        self._sent = [held] * self._system.family.dynamics.queued

    def step(self, command: Array, late: float = 0.0) -> Array:
        """Send a command `late` seconds after the tick. Returns states all through the period."""
        prior, truth = self._system.prior, self.truth
        self._waits.append(prior.delay + late)
        self._commands.append(command)
        self._sent = [*self._sent, command][1:]
        due = [wait for wait in self._waits[1:] if wait < prior.period]
        cuts = [self._window_start, *due[-2:], 0.0, 0.0][:_EXTRA_CUTS]
        edges = np.sort(np.concatenate([self._grid, cuts]))
        which = np.searchsorted(self._waits, edges[:-1], side="right") - 1
        lengths = np.maximum(edges[1:] - edges[:-1], _INSTANT)
        pieces = np.column_stack([np.array(self._commands)[which], lengths])
        constants = [truth.parameters, self.push, truth.breakaway, truth.sliding, truth.lag]
        path = self._advance(self._whole, pieces, np.concatenate(constants))[0]
        path = path.reshape(len(pieces), -1)
        self._waits = [-np.inf, *(wait - prior.period for wait in self._waits[len(due) + 1 :])]
        self._commands, self._whole = self._commands[len(due) :], path[-1]
        states = path[:, : prior.outputs]
        self.state = states[-1]
        self._earlier = states[edges[1:].searchsorted(self._window_start)]
        return states

    def augmented(self) -> Array:
        """The state s as the controller counts it: with bias, lags, filters and sent commands."""
        family, n = self._system.family, len(self.state)
        m, hidden = family.dynamics.inputs, family.held[n : family.dynamics.continuous]
        where = np.where(hidden >= n, hidden, n + m + hidden // 2)
        return np.concatenate([self.state + self.truth.bias, self._whole[where], *self._sent])

    def _read(self, state: Array) -> Array:
        noise = self._system.noise
        reading = state + self.truth.bias + noise.deviation * self._rng.standard_normal(len(state))
        if (counted := noise.resolution > 0).any():
            steps = noise.resolution[counted]
            reading[counted] = steps * np.round(reading[counted] / steps)
        return np.asarray(reading)

    def measure(self) -> Array:
        """What the sensors report: NaN for a velocity that they do not."""
        shown, joints = self.state.copy(), self._joints
        shown[1::2] = self._whole[-len(joints.names) :]
        reading = self._read(shown)
        if joints.estimated.any():
            reading = joints.with_velocities(reading, self._read(self._earlier), joints.window)
        return np.where(self._system.noise.source < 0, np.nan, reading)
