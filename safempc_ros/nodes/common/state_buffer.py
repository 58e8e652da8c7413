"""Keeps recent joint states, and refuses those that cannot be trusted. No ROS is needed."""

from collections import deque
from collections.abc import Sequence

from ...core.arrays import Array
from ...errors import InputError
from ...plants.settings import Settings


class StateBuffer:
    """Times are in nanoseconds."""

    def __init__(self, settings: Settings) -> None:
        self._joints, system = settings.joints, settings.system
        self._period, self._max_age = round(system.prior.period * 1e9), system.timing.max_age * 1e9
        self._samples: deque[tuple[int, Array]] = deque()

    @property
    def newest(self) -> int:
        """The latest stamp, or -1."""
        return self._samples[-1][0] if self._samples else -1

    def add(
        self,
        names: Sequence[str],
        positions: Sequence[float],
        velocities: Sequence[float],
        stamp: int,
        now: int,
    ) -> str:
        """Keep a state, or say why not. Another robot's message is ignored without a word."""
        if self._samples and not any(name in names for name in self._joints.names):
            return ""
        try:
            state = self._joints.state(names, positions, velocities)
        except InputError as error:
            return str(error)
        stamp = stamp or now  # Some drivers leave the stamp at zero.
        if stamp > now + self._period:
            return f"its stamp is {(stamp - now) / 1e9:.3g} s ahead of this node's clock"
        if self.newest > now + self._period:
            self._samples.clear()  # The clock went back.
        if stamp <= self.newest:
            return "" if stamp == self.newest else "it is older than the one before"
        self._samples.append((stamp, state))
        while self._samples[0][0] < stamp - 3 * self._period:
            self._samples.popleft()
        return ""

    def forget_until(self, stamp: int) -> None:
        """Drop the states from before a reset."""
        while self._samples and self._samples[0][0] <= stamp:
            self._samples.popleft()

    def at(self, tick: int) -> tuple[Array | None, float]:
        """The state nearest to a tick and its age in seconds, or None if that is too old."""
        if not self._samples:
            return None, float("inf")
        stamp, state = min(self._samples, key=lambda sample: abs(tick - sample[0]))
        age = (tick - stamp) / 1e9
        if abs(tick - stamp) > self._max_age:
            return None, age
        if not self._joints.estimated.any():
            return state, age
        for earlier_stamp, earlier in reversed(self._samples):
            gap = (stamp - earlier_stamp) / 1e9
            # The declared velocity error holds for these gaps only.
            if 0.999 <= gap / self._joints.window <= 2:
                return self._joints.with_velocities(state, earlier, gap), age
        return None, age
