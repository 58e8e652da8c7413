"""Ends a candidate's travel before the rest points that hold far less than the setpoint does.

Keeping such a rest point would shrink the set around all the others to nothing.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import TINY, Array
from ..safety.backup import Backup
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
    end_travel_before(backup, rows, fallen.rests, lambda rests: ~fall(fallen, rests, 1.0))


def end_travel_before(
    backup: Backup, rows: Rows, bad: Array, are_good: Callable[[Array], Array]
) -> None:
    """Exclude bad rest points, each by a position whose return to the setpoint's makes it good."""
    if not (len(bad) and len(backup.free)):
        return
    centre, positions = backup.home[backup.free], bad[:, backup.free]
    moves = positions - centre
    blame = np.abs(moves) / (np.abs(rows.travel - centre).max(axis=0) + TINY)
    for k in range(len(centre)):
        rests = backup.rests_at(np.where(np.arange(len(centre)) == k, centre, positions))[0]
        blame[~are_good(np.where(np.isfinite(rests), rests, bad)), k] = 0.0
    # Cuts that cost least come first, and may take other bad rest points with them.
    for rest in np.argsort(-blame.max(axis=1)):
        kept = ((rows.travel[0] <= positions[rest]) & (positions[rest] <= rows.travel[1])).all()
        if kept and blame[rest].any():
            k = int(blame[rest].argmax())
            rows.travel[int(moves[rest, k] > 0), k] = centre[k] + _SHORT * moves[rest, k]
