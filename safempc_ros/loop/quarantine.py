"""Holds transitions back until it is clear that they show how the plant is."""

from ..core.model.learned import Transition

#: Seconds for which a transition is held back, since a lie takes up to this long to be found out.
HELD_BACK = 0.5
#: Seconds after which suspect steps are no push, but part of the plant.
LASTING = 2.0


class Quarantine:
    """A *spell* is some suspect steps, and all within the holding time before and between them.

    One that soon ends was a push, and is dropped. One that lasts is released for the learner to
    judge. Without that, a plant that its file never describes could never be learned.
    """

    def __init__(self, period: float, holds_back: bool) -> None:
        self._gap, self._lasting = round(HELD_BACK / period), round(LASTING / period)
        self._kept, self._held = self._gap * holds_back, list[Transition]()
        # The steps since the spell began, or 0 without one, and those since the last suspect step.
        self._spell = self._calm = 0

    def add(self, transition: Transition | None, suspect: bool) -> list[Transition]:
        """Take one step, and return what may now be learned from."""
        self._held += [transition] if transition else []
        self._calm = 0 if suspect else self._calm + 1
        if suspect or self._spell:
            self._spell += 1
        if self._calm > self._gap and self._spell:
            self._drop_short_spell()
            self._spell = 0
        if 0 < self._spell < self._lasting:
            return []
        count = max(len(self._held) - self._kept, 0)
        released, self._held = self._held[:count], self._held[count:]
        return released

    def release(self) -> list[Transition]:
        """All that may be learned from, without waiting. A spell goes on being counted."""
        self._drop_short_spell()
        released, self._held = self._held, []
        return released

    def clear(self) -> None:
        """The rig was found to be broken, so nothing that is held can be believed."""
        self._held, self._spell = [], 0

    def _drop_short_spell(self) -> None:
        if 0 < self._spell < self._lasting:
            del self._held[: max(len(self._held) - self._calm, 0)]
