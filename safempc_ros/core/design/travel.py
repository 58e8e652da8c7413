"""Ends a candidate's travel before the rest points that hold far less than the setpoint does.

Keeping such a rest point would shrink the set around all the others to nothing.
"""

import numpy as np

from ..arrays import TINY, Array
from ..safety.verification.draws import Runs, moved
from ..safety.verification.loop import BackupLoop
from ..safety.verification.verdict import judge
from .rows import Rows

# A rest point is bad if it does not hold this share of an error that the setpoint holds.
_LEAST_HELD = 0.5
# The travel ends at this share of the way to a bad rest point.
_SHORT = 0.96
_MOST_RUNS = 200


def drop_bad_rests(loop: BackupLoop, rows: Rows, fallen: Runs, rng: np.random.Generator) -> None:
    """Shorten the travel in each position whose return to the setpoint's would save a run."""
    backup, safe_set = loop.backup, rows.safe_set()

    def fall(runs: Runs, rests: Array, share: float) -> Array:
        errors = share * (runs.starts - backup.state_at(runs.rests))
        return judge(loop, safe_set, moved(loop, runs, rests, errors, rng)).lost

    fallen = fallen[rng.permutation(len(fallen))[:_MOST_RUNS]]
    fallen = fallen[fall(fallen, fallen.rests, _LEAST_HELD)]
    if not (len(fallen) and len(backup.free)):
        return
    centre, positions = backup.home[backup.free], fallen.rests[:, backup.free]
    to_blame = np.ones(positions.shape, dtype=bool)
    for k in range(len(centre)):
        rests = backup.rests_at(np.where(np.arange(len(centre)) == k, centre, positions))[0]
        to_blame[:, k] = ~fall(fallen, np.where(np.isfinite(rests), rests, fallen.rests), 1.0)
    end_travel_before(rows, centre, positions, to_blame)


def end_travel_before(rows: Rows, centre: Array, positions: Array, to_blame: Array) -> None:
    """Exclude rest points, each by the position that is furthest out of those to blame."""
    moves = positions - centre
    blame = to_blame * np.abs(moves) / (np.abs(rows.travel - centre).max(axis=0) + TINY)
    # Cuts that cost least come first, and may take other bad rest points with them.
    for rest in np.argsort(-blame.max(axis=1)):
        kept = ((rows.travel[0] <= positions[rest]) & (positions[rest] <= rows.travel[1])).all()
        if kept and blame[rest].any():
            k = int(blame[rest].argmax())
            rows.travel[int(moves[rest, k] > 0), k] = centre[k] + _SHORT * moves[rest, k]
