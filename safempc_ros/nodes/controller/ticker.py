"""Turns a timer, or in lockstep the simulator's states, into ticks on a fixed grid."""

import statistics
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..common.clocks import monotonic_at, timed
from .resources import Resources

# Ticks that are closer than the first of these, in nanoseconds, follow each other for the second
# without a turn of the executor, which costs half as much as a tick.
_QUICK, _BURST = 3_000_000, 30_000_000
# Nanoseconds. Over fewer skipped ticks, the controller carries its estimate on.
_LEAST_JUMP = 1_000_000_000


class Tick(NamedTuple):
    """One instant of the grid.

    Attributes:
        stamp: Its ROS time, in nanoseconds.
        began: Its time on the monotonic clock.
        speed: Plant seconds per second; 0 in lockstep, where the plant waits.
        periods: Periods since the last tick: 1 normally, and negative if the clock went back.
    """

    stamp: int
    began: float
    speed: float
    periods: int

    def lateness(self, moment: float) -> float:
        """Plant seconds from the tick to a time on the monotonic clock."""
        return (moment - self.began) * self.speed

    def wait(self) -> None:
        """Sleep until the tick, if the work was done early."""
        if (early := self.began - time.monotonic()) > 0:
            time.sleep(early)


class Ticker:
    """Calls `on_tick` the lead time before each tick. In lockstep, only while `ready()` is true."""

    def __init__(
        self, resources: Resources, on_tick: Callable[[Tick], None], ready: Callable[[], bool]
    ) -> None:
        self._resources, self._on_tick, self._ready = resources, on_tick, ready
        self._period = round(resources.system.prior.period * 1e9)
        self.lead = 0.0 if resources.lockstep else resources.system.timing.lead
        self._simulated = resources.endpoints.node.get_parameter("use_sim_time").value
        self._last: int | None = None
        self._last_began, self._speeds = 0.0, deque([1.0], maxlen=5)
        if resources.lockstep:
            self._timer = resources.endpoints.timer(0.005, self._follow_states)
            resources.feed.on_state = self._follow_states
        else:
            self._timer = resources.endpoints.timer(
                resources.system.prior.period, self._follow_timer, ros_time=True
            )

    def cancel(self) -> None:
        """No more ticks."""
        self._timer.cancel()
        self._resources.feed.on_state = lambda: None

    def jumped(self, tick: Tick) -> bool:
        """Whether simulated time leapt ahead, so that the last reading's age is not known."""
        return bool(self._simulated) and (tick.periods - 1) * self._period >= _LEAST_JUMP

    def _periods(self, grid: int) -> int:
        periods = 1 if self._last is None else round((grid - self._last) / self._period)
        self._last = grid
        return periods if periods > 0 else -1

    def _follow_timer(self) -> None:
        self._tick_now()
        if self._simulated or self._period > _QUICK:
            return
        for _ in range(_BURST // self._period - 1):
            self._resources.plant.poll_emergency()
            if (ahead := self._timer.time_until_next_call()) is None:  # It was cancelled.
                return
            time.sleep(max(ahead, 0) / 1e9)
            with self._timer.handle:
                self._timer.handle.call_timer()
            self._tick_now()

    def _tick_now(self) -> None:
        woke, (now, ahead) = timed(
            lambda: (self._resources.endpoints.now(), self._timer.time_until_next_call())
        )
        behind = self._period - ahead
        # The grid is on the timer's own clock, so a jump of the wall clock does not move it.
        periods = self._periods((now if self._simulated else round(woke * 1e9)) - behind)
        speed = statistics.median(self._speeds)
        began = woke - behind / 1e9 / speed
        if self._simulated:
            began = min(began, self._when_simulated(now - behind, speed))
        if self._simulated and self._last_began and periods > 0 and began > self._last_began:
            self._speeds.append(periods * self._period / 1e9 / (began - self._last_began))
        self._last_began = began
        self._on_tick(
            Tick(now - behind + round(self.lead * 1e9), began + self.lead / speed, speed, periods)
        )

    def _when_simulated(self, stamp: int, speed: float) -> float:
        """Simulated time comes in steps, and late. A state's arrival shows when `stamp` was."""
        self._resources.feed.catch_up()
        near = [
            monotonic_at(arrived) + (stamp - stamped) / 1e9 / speed
            for stamped, arrived in self._resources.feed.arrivals
            if arrived and 0 <= stamped - stamp < self._period
        ]
        return near[0] if near else float("inf")

    def _follow_states(self) -> None:
        stamp = self._resources.feed.buffer.newest
        # The simulator waits at whole periods. Any other state is one that it has already left.
        if stamp % self._period == 0 and stamp != self._last and self._ready():
            self._on_tick(Tick(stamp, time.monotonic(), 0.0, self._periods(stamp)))
