"""Relates Gazebo's time to the wall's. Stamps are in nanoseconds, wall times in seconds."""

import math
from collections import deque

from ..errors import InputError
from ..plants.settings import Settings

# A faster `/clock` costs every node more than it gives.
_LONGEST_INTERVAL = 10_000_000
_SHORTEST_STEP = 50_000
_REMEMBERED_COMMANDS = 5
# The seconds for which a busy machine may hold up a command between two processes.
_GRACE = 0.03


def state_interval(settings: Settings, step: int) -> int:
    """The time between states: whole physics steps, and a whole part of the period."""
    period, joints = round(settings.system.prior.period * 1e9), settings.joints
    if period % _SHORTEST_STEP:
        raise InputError(
            f"period: Gazebo needs a multiple of {_SHORTEST_STEP / 1e6:g} ms, "
            f"got {period / 1e6:g} ms"
        )
    step = math.gcd(period, step)
    steps = period // step
    longest = min(_LONGEST_INTERVAL, period // 2)
    if joints.estimated.any():
        longest = min(longest, round(joints.window * 1e9))
    return step * next(n for n in range(max(longest // step, 1), 0, -1) if steps % n == 0)


class Pacer:
    """Says when Gazebo may run its next interval, and when in its time a command was sent.

    The controller counts time from the state of its tick, so commands are dated in the same way.
    Gazebo works out each interval after it has passed on the wall, and so knows its commands. One
    that is due may still be on its way, so Gazebo waits a little for it, and makes up the time
    afterwards. A command then acts late only by as much as it was sent late.

    Args:
        period: The controller's period.
        interval: The time between states.
        window: How long after the state of its tick a command may be sent.
        speed: Simulated seconds per second.
    """

    def __init__(self, period: int, interval: int, window: int, speed: float) -> None:
        self._period, self._interval, self._window, self._speed = period, interval, window, speed
        self._stamp, self._published, self._due = 0, 0.0, 0.0
        #: The stamp of the newest state at each of the last commands.
        self._commanded: deque[int] = deque(maxlen=_REMEMBERED_COMMANDS)

    def _wall(self, duration: float) -> float:
        return duration / 1e9 / self._speed

    def published(self, stamp: int, now: float) -> float:
        """Note a state that has just gone out, and return the earliest time to run on."""
        if stamp < self._stamp:
            self._commanded.clear()
        self._stamp, self._published = stamp, now
        # After a pause or a stall it goes on from now, and does not hurry for long.
        self._due = max(self._due + self._wall(self._interval), now - self._wall(self._period / 2))
        return self._due if self._commanded else max(self._due, now + self._wall(self._interval))

    def awaits_command(self, now: float) -> bool:
        """Whether Gazebo must still wait, since the command of the latest tick has not come."""
        if not self._commanded:
            return False
        # No command is sent before its tick, so the earliest in the period shows where ticks are.
        last, half = self._commanded[-1], self._period // 2
        phase = last - max((last - each + half) % self._period - half for each in self._commanded)
        since_tick = (self._stamp - phase) % self._period
        since_command = self._stamp - since_tick - last
        if since_tick >= self._window or since_command <= 0:
            return False
        # A controller that has missed the last tick too has stopped, or moved its ticks.
        grace = _GRACE if since_command <= self._period and since_tick == 0 else 0.0
        return now < self._published + self._wall(self._interval) + grace

    def date(self, sent_at: float) -> int:
        """The stamp of a command that was sent at this wall time."""
        self._commanded.append(self._stamp)
        since = round((sent_at - self._published) * 1e9 * self._speed)
        # While Gazebo is paused, its time stands still.
        return self._stamp + min(max(since, 0), self._period)
