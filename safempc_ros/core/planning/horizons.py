"""The adaptive safety horizon, shared by both solvers. The theorem holds for every horizon."""

from collections.abc import Callable, Mapping

import numpy as np

from ..arrays import Array
from .problem import Layout, Proposal, Result, Warm

# Below this cost there is nothing left to gain from another horizon.
_SETTLED = 1e-8


def search_horizons(
    layouts: Mapping[int, Layout],
    solve: Callable[[Layout, Array, float], Result],
    warm: Warm,
    exhaustive: bool,
) -> Proposal:
    """Try the last horizon, then shorter and longer ones until one is feasible.

    The longest feasible horizon is often not the best, since its tube is the widest. So if the
    first is feasible but held back by its tube, one neighbour gets a chance to beat it, or all do
    if `exhaustive`. `solve(layout, guess, cost_to_beat)` may give up early.
    """
    first, side = map(int, warm.cursor.tolist())
    warm = Warm(*(part.copy() for part in warm))
    order = sorted(layouts, key=lambda horizon: (horizon > first, abs(horizon - first)))
    side = side if first + side in layouts else -side
    best: Result | None = None
    while order and (best is None or (best.constrained and best.cost > _SETTLED)):
        layout = layouts[order.pop(0)]
        result = solve(layout, layout.guess(warm), np.inf if best is None else best.cost)
        chosen = result.feasible and (best is None or result.cost < best.cost)
        layout.store(result, warm, chosen)
        if chosen:
            best, warm.cursor[0] = result, layout.safety
            if not exhaustive:
                order = [first + side] if layout.safety == first and first + side in order else []
    warm.cursor[1] = side if warm.cursor[0] == first + side else -side
    if best is None:
        return Proposal(None, warm.cautious(min(layouts)))
    warm.ahead[:-1] = warm.ahead[1:]
    return Proposal(best.answer, warm, best.cost)
