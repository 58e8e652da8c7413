"""Where the backup policy holds a plant: only the typical one stands at the rest point itself.

Another may find no balance, or a second one that is unstable. Near either it can creep for longer
than any run lasts, and then run away.
"""

import numpy as np

from ...arrays import Array
from ..backup import BALANCED, NEWTON_STEPS, Backup

# Two searches found the same balance if they differ by no more than this, in radians and metres.
_SAME = 100 * BALANCED


class Balances:
    """For rows of rest points and plants.

    Args:
        backup: The policy.
        reading: What the observer takes over of an error in the continuous state, at each step.
        rests: The rest points.
        plants: The parameters, with no friction.
    """

    def __init__(self, backup: Backup, reading: Array, rests: Array, plants: Array) -> None:
        self._backup, self._plants = backup, plants
        dynamics, at_rest = backup.family.dynamics, rests[:, backup.family.held]
        c, m = dynamics.continuous, dynamics.inputs
        self._positions = slice(0, dynamics.outputs, 2)
        self._pairs = np.hstack([at_rest[:, :c], at_rest[:, -m:]])
        #: How a lasting move of the continuous state changes it and the input.
        self._lifts = np.hstack(
            [np.tile(np.eye(c), (len(rests), 1, 1)), _steady_gains(backup, reading, rests)]
        )
        #: The point z of each plant's balance, or NaN if it has none within the input's limits.
        self.points = self._search(self._pairs)

    def found_from(self, states: Array) -> Array:
        """The same as `points`, but searched for from physical states."""
        positions = self._positions
        moves = states[:, positions] - self._pairs[:, positions]
        return self._search(
            self._pairs + np.einsum("rzp,rp->rz", self._lifts[..., positions], moves)
        )

    def nearest_to(self, states: Array) -> Array:
        """Whether each plant's own balance is the one that is found from a physical state."""
        found, positions = self.found_from(states), self._positions
        return np.asarray((np.abs(found[:, positions] - self.points[:, positions]) <= _SAME).all(1))

    def _search(self, guesses: Array) -> Array:
        """Newton's method on a continuous state and its input. Its steps must keep shrinking."""
        dynamics, pairs = self._backup.family.dynamics, guesses.copy()
        found, last = np.zeros(len(pairs), dtype=bool), np.full(len(pairs), np.inf)
        going = np.flatnonzero(np.isfinite(pairs).all(axis=1))
        for _ in range(NEWTON_STEPS):
            if not len(going):
                break
            rates, slopes = dynamics.derivative(np.hstack([pairs[going], self._plants[going]]))
            lifts = self._lifts[going]
            moves = _solved(slopes[:, :, : pairs.shape[1]] @ lifts, -rates[:, :, None])
            pairs[going] += (lifts @ moves)[:, :, 0]
            lengths = np.linalg.norm(moves[:, self._positions, 0], axis=1)
            shrinking = lengths < last[going]
            found[going], last[going] = lengths <= BALANCED, lengths
            going = going[shrinking & ~found[going]]
        states, inputs = np.hsplit(pairs, [dynamics.continuous])
        found &= (self._backup.limits.excess(inputs) <= 0).all(axis=1)
        points = np.hstack([states, np.tile(inputs, dynamics.queued + 1)])
        return np.where(found[:, None], points, np.nan)


def _steady_gains(backup: Backup, reading: Array, rests: Array) -> Array:
    """From a lasting offset of the continuous state to the input's, by the linearised observer."""
    family, gains = backup.family, backup.gain_at(rests)
    c, m, queued = family.dynamics.continuous, family.dynamics.inputs, family.dynamics.queued
    by_queue = gains[:, :, c:].reshape(len(rests), m, queued, m).sum(axis=2)
    gains = np.linalg.solve(np.eye(m) - by_queue, gains[:, :, :c])
    typical = family.dynamics.linearise(rests[:, family.held], family.middle).jacobian[:, :c]
    by_input = typical[:, :, c:].reshape(len(rests), c, queued + 1, m).sum(axis=2)
    kept = (np.eye(c) - reading) @ (typical[:, :, :c] + by_input @ gains)
    return np.asarray(gains @ _solved(np.eye(c) - kept, np.broadcast_to(reading, kept.shape)))


def _solved(matrices: Array, sides: Array) -> Array:
    """Each system's solution, or NaN where it is singular or not finite."""
    solutions = np.full(sides.shape, np.nan)
    finite = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    regular = finite[np.linalg.slogdet(matrices[finite])[0] != 0]
    solutions[regular] = np.linalg.solve(matrices[regular], sides[regular])
    return solutions
