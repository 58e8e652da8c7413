"""Keeps recent joint states, and refuses those that cannot be trusted. No ROS is needed."""

from collections import deque
from collections.abc import Callable, Sequence

from ...core.arrays import Array
from ...errors import InputError
from ...plants.settings import Settings
from .state_sources import DriverClock, JointMerger

_MOST_NAMES = 20


class StateBuffer:
    """Times are in nanoseconds. In `real_time`, a message's `now` is when it arrived."""

    def __init__(self, settings: Settings, real_time: bool = True) -> None:
        self._joints, system = settings.joints, settings.system
        self._period, self._max_age = round(system.prior.period * 1e9), system.timing.max_age * 1e9
        self._samples: deque[tuple[int, Array]] = deque()
        self._real_time, self._merger = real_time, JointMerger(self._joints)
        self._clocks: dict[tuple[str, ...], DriverClock] = {}
        self._seen: set[str] = set()
        #: Is given each state that is kept, after its stamp and the time that it took to arrive.
        self.on_sample: Callable[[int, int, Array], None] | None = None

    @property
    def clock_ahead(self) -> float:
        """Seconds by which a driver's stamps are being moved back."""
        return max((clock.ahead for clock in self._clocks.values()), default=0) / 1e9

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
        """Keep a message's joints, or say why not. Another robot's is ignored without a word."""
        if not self._samples:
            self._seen.update(name for name in self._joints.names if name in names)
            self._seen.update(names[: max(_MOST_NAMES - len(self._seen), 0)])
        own = tuple(name for name in self._joints.names if name in names)
        if not own:
            return ""
        stamp = stamp or now  # Some drivers leave the stamp at zero.
        if stamp > now + self._period:
            return f"its stamp is {(stamp - now) / 1e9:.3g} s ahead of this node's clock"
        if self.newest > now + self._period:  # The clock went back.
            self._samples.clear()
            self._clocks, self._merger = {}, JointMerger(self._joints)
        clock = self._clocks.get(own) or self._clocks.setdefault(own, DriverClock())
        if stamp <= clock.last:
            return "" if stamp == clock.last else "it is older than the one before"
        clock.last = stamp
        if self._real_time:
            clock.measure(stamp, now)
        stamp -= clock.ahead
        if len(own) == len(self._joints.names):
            return self._keep(names, positions, velocities, stamp, now)
        self._merger.add(names, positions, velocities, stamp)
        if merged := self._merger.after(self.newest):
            return self._keep(self._joints.names, *merged, now)
        return ""

    def _keep(
        self,
        names: Sequence[str],
        positions: Sequence[float],
        velocities: Sequence[float],
        stamp: int,
        now: int,
    ) -> str:
        try:
            state = self._joints.state(names, positions, velocities)
        except InputError as error:
            return str(error)
        if stamp > self.newest:
            self._samples.append((stamp, state))
            while self._samples[0][0] < stamp - 3 * self._period:
                self._samples.popleft()
            if self.on_sample:
                self.on_sample(stamp, (now - stamp) * self._real_time, state)
        return ""

    def lack(self) -> str:
        """Why there is no state at all, unless it is that all were refused."""
        if not self._seen:
            return "no message has arrived"
        missing = [name for name in self._joints.names if name not in self._seen]
        return (
            f"joint '{missing[0]}' is not among {sorted(self._seen)[:_MOST_NAMES]}"
            if missing
            else ""
        )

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
