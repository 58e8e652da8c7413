"""The campaign's integrator, with stick and slip, for one plant or many at once."""

import ctypes
import math

import casadi as ca
import numpy as np

from ....core.arrays import Array
from ....core.native.build import casadi_source, load
from ....plants.loader import Plant
from .forces import NUMBERS, force_on, pushed_joints

#: No piece is shorter than this many seconds.
INSTANT = 1e-12
# A period is cut into at least this many pieces, of at most this many seconds with dry friction.
_PIECES, _STICKY_PIECE = 8, 0.002
# Friction is that at rest below this speed.
_CREEP = 1e-3
# A piece of more operations would take longer to compile than a trial takes without.
_MOST_COMPILED = 10_000
_LOOP = """
void advance(long plants, long count, const double *starts, const double *pieces,
             const double *constants, double *paths) {
    double work[WORK];
    for (long i = 0; i < plants; i++) {
        const double *state = starts + i * STATE;
        for (long k = i * count; k < (i + 1) * count; k++) {
            const double *given[] = {state, pieces + k * PIECE, constants + i * CONSTANTS};
            double *end[] = {paths + k * STATE};
            piece(given, end, 0, work, 0);
            state = end[0];
        }
    }
}
"""


def _three_eighths(rate: ca.Function, x: ca.SX, given: ca.SX, h: ca.SX) -> ca.SX:
    """Kutta's 3/8 rule, of fourth order. The controller's model uses the classical one."""
    a = rate(x, given)
    b = rate(x + h * a / 3, given)
    c = rate(x + h * (b - a / 3), given)
    return x + h * (a + 3 * (b + c) + rate(x + h * (a - b + c), given)) / 8


def _piece(plant: Plant) -> ca.Function:
    """(x, efforts, filtered velocities) after a time under one command."""
    joints, n, m = plant.settings.joints, plant.system.prior.outputs, plant.system.prior.inputs
    pushed = pushed_joints(plant).tolist()
    sizes = [n, m, n // 2, m, 1, len(plant.equations.names), n, m, m, m]
    sizes += [NUMBERS * len(pushed), len(pushed), m]
    x, effort, filtered, u, h, p, push, breakaway, sliding, lag, forces, gusts, friction = (
        ca.SX.sym(f"part{k}", size) for k, size in enumerate(sizes)
    )
    on_inputs, on_rates, driven = u + friction, ca.SX(push), joints.driven.tolist()
    for k, joint in enumerate(pushed):
        own = forces[NUMBERS * k : NUMBERS * (k + 1)], gusts[k]
        if joint in driven:
            i = driven.index(joint)
            on_inputs[i] += force_on(plant, joint, x, u[i], *own)
        else:
            on_rates[2 * joint + 1] += force_on(plant, joint, x, ca.SX(0), *own)
    slope = plant.equations.rate.symbolic(ca.vertcat(x, on_inputs, p)) + on_rates
    given = ca.vertcat(p, push, forces, gusts)
    rate = ca.Function("rate", [x, ca.vertcat(u, friction, given)], [slope])
    held = ca.SX.zeros(m)
    kept = ca.exp(-h / (lag + INSTANT))
    acting, rows = u + (effort - u) * lag * (1 - kept) / h, (2 * joints.driven + 1).tolist()
    if plant.system.family.friction.any():
        # Each joint's friction in turn is what would stop it, as far as it can.
        left, grip = ca.substitute(
            [x[rows] / h + slope[rows], ca.jacobian(slope[rows], friction)],
            [u, friction],
            [acting, ca.SX.zeros(m)],
        )
        most = ca.if_else(ca.fabs(x[rows]) < _CREEP, breakaway, sliding)
        for i in list(range(m)) * min(m, 4):
            wanted = held[i] - (left[i] + grip[i, :] @ held) / grip[i, i]
            held[i] = ca.fmax(-most[i], ca.fmin(most[i], wanted))
    end = _three_eighths(rate, x, ca.vertcat(acting, held, given), h)
    filters = ca.DM(
        [each["velocity_filter"] or INSTANT for each in plant.settings.document["joints"]]
    )
    trail = (end[1::2] - x[1::2]) * filters / h
    smoothed = end[1::2] - trail + ca.exp(-h / filters) * (filtered - x[1::2] + trail)
    return ca.Function(
        "piece",
        [
            ca.vertcat(x, effort, filtered),
            ca.vertcat(u, h),
            ca.vertcat(given, breakaway, sliding, lag),
        ],
        [ca.densify(ca.vertcat(end, u + (effort - u) * kept, smoothed))],
        {"cse": True},
    )


def _compiled(piece: ca.Function) -> ctypes.CDLL | None:
    if piece.n_instructions() > _MOST_COMPILED:
        return None
    sizes = {name: piece.size1_in(k) for k, name in enumerate(("STATE", "PIECE", "CONSTANTS"))}
    sizes["WORK"] = max(piece.sz_w(), 1)
    defines = [f"#define {name} {size}" for name, size in sizes.items()]
    source = "\n".join([casadi_source([piece]), *defines, _LOOP])
    return load(source, lambda: source)


class Motion:
    """A plant file's equations over the pieces of a period.

    Attributes:
        grid: The times at which every period is cut.
    """

    def __init__(self, plant: Plant, readable: bool = False) -> None:
        family, period = plant.system.family, plant.system.prior.period
        longest = family.dynamics.substep / 2
        if family.friction.any():
            longest = min(longest, _STICKY_PIECE)
        self.grid = np.linspace(0, period, max(math.ceil(period / longest), _PIECES) + 1)
        self._piece = _piece(plant)
        self._library = None if readable else _compiled(self._piece)

    def __call__(self, starts: Array, pieces: Array, constants: Array) -> Array:
        """The state after each piece, which is a command and its length. Plants come first."""
        paths = np.empty((*pieces.shape[:-1], starts.shape[-1]))
        count = pieces.shape[-2]
        if self._library:
            given = [np.ascontiguousarray(each, float) for each in (starts, pieces, constants)]
            sizes = map(ctypes.c_long, (starts.size // starts.shape[-1], count))
            self._library.advance(*sizes, *(each.ctypes for each in (*given, paths)))
            return paths
        state = starts
        for k in range(count):
            columns = (np.atleast_2d(each).T for each in (state, pieces[..., k, :], constants))
            state = paths[..., k, :] = self._piece(*columns).full().T.reshape(starts.shape)
        return paths
