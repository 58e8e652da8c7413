"""The transitions that a learner holds in memory, of which there are only so many."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...core.model.learned import Transition, Transitions

#: The most transitions in memory. That is over an hour at 100 Hz.
MOST_KEPT = 400_000
# They are kept or dropped in stretches of this many, since the fit follows consecutive steps.
_STRETCH = 200


class History:
    """All transitions up to `most`. Beyond that, the newest half and an even sample of the rest.

    Only the newest would not do: after an hour at rest they say nothing of how the plant moves.

    Attributes:
        alarmed: Whether any transition had an alarm, be it still here or not.
    """

    def __init__(self, most: int = MOST_KEPT) -> None:
        self._half, self._rng = most // _STRETCH // 2, np.random.default_rng(0)
        self._open: list[Transition] = []
        self._newest, self._older = deque[Transitions](), list[Transitions]()
        #: How many stretches the older ones are a sample of.
        self._aged = 0
        self.alarmed = False

    def add(self, transition: Transition) -> None:
        """Keep one transition."""
        self.alarmed |= transition.alarm
        self._open.append(transition)
        if len(self._open) == _STRETCH:
            self._newest.append(Transitions.stack(self._open))
            self._open = []
            if len(self._newest) >= self._half:
                self._age(self._newest.popleft())

    def _age(self, stretch: Transitions) -> None:
        if stretch.alarm.any():
            # Older data no longer counts, and nothing would say so once this stretch is dropped.
            self._older, self._aged = [], 0
        self._aged += 1
        if len(self._older) == self._half:
            # Reservoir sampling: each stretch so far is equally likely to be here.
            if (place := int(self._rng.integers(self._aged))) >= self._half:
                return
            del self._older[place]
        self._older.append(stretch)

    def stacked(self) -> Transitions:
        """All that are kept, oldest first."""
        parts = [*self._older, *self._newest]
        if self._open or not parts:
            parts.append(Transitions.stack(self._open))
        return Transitions.join(parts)

    def __iter__(self) -> Iterator[Transition]:
        for part in (*self._older, *self._newest):
            flags = part.breach.tolist(), part.alarm.tolist()
            yield from map(Transition, part.point, part.following, part.slip, *flags)
        yield from self._open

    def __len__(self) -> int:
        return _STRETCH * (len(self._older) + len(self._newest)) + len(self._open)
