"""The adaptive safety horizon, shared by both solvers. The theorem holds for every horizon."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from .problem import Layout, Result, Warm

# Below this cost there is nothing left to gain from another horizon.
SETTLED = 1e-8
# A horizon must be better by this share of the cost, so that rounding does not choose one.
TIE = 1e-6


def _challengers(holder: int, turn: int, count: int) -> list[int]:
    """In turn: the next longer horizon, the next shorter one, and one further off."""
    if turn < 0:
        return [k for k in reversed(range(count)) if k != holder]
    other = (holder + (1, -1, 2 + turn // 3 % max(count - 3, 1))[turn % 3]) % count
    return [other] * (other != holder)


def search_horizons(
    layouts: Sequence[Layout],
    solve: Callable[[Layout, Array, float], Result],
    warm: Warm,
    exhaustive_above: float,
) -> Result | None:
    """Try the last horizon, then shorter and longer ones until one is feasible. `warm` is updated.

    The longest feasible horizon is often not the best, since its tube is the widest. So while the
    tube holds the plan back, one other may beat it, or all if its cost is `exhaustive_above`. While
    it does not, the horizon shortens, which saves time. `solve(layout, guess, cost_to_beat)` may
    give up early. `layouts` are in order of length. `fast/horizons.c` is tested against this.
    """
    first, turn = int(warm.cursor[0]), int(warm.cursor[1])
    for holder in [*range(first, -1, -1), *range(first + 1, len(layouts))]:
        if (best := solve(layouts[holder], layouts[holder].guess(warm), np.inf)).feasible:
            break
    else:
        return None
    layouts[holder].store(best.variables, warm)
    # A cold start begins with the longest horizon, which says nothing about the best.
    cold, exhaustive = turn < 0 and first == len(layouts) - 1, best.cost > exhaustive_above
    if best.near and best.cost > SETTLED and (holder == first or exhaustive or cold):
        for other in _challengers(holder, -1 if exhaustive else turn, len(layouts)):
            result = solve(layouts[other], layouts[other].guess(warm), best.cost)
            if result.feasible and result.cost < (1 - TIE) * best.cost:
                holder, best = other, result
                layouts[holder].store(best.variables, warm)
            if best.cost <= SETTLED:
                break
        turn = max(turn + (holder == first), 0)
    elif not best.near and 0 <= best.cost <= SETTLED:
        holder, turn = max(holder - 1, 0), -1
    warm.cursor[:] = holder, turn, best.cost > SETTLED
    return best
