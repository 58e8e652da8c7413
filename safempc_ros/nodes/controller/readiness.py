"""What must hold before the controller becomes active."""

import time
from collections import deque

import numpy as np

from ...core.arrays import Array
from ...core.safety.sets import half_widths
from ...loop.handover import can_take_over
from ...plants.settings import Settings
from ..common.command_lock import GUARD
from .resources import Resources

# A subscriber may find a new publisher a second later than that finds it, and miss its commands.
_DISCOVERY_SECONDS = 2.0
_LEAST_SAMPLES, _MOST_SAMPLES = 4, 200
# The share of ticks that may lack a fresh state. Each costs a plan and two transitions.
_MOST_BLIND = 0.1
# A joint has moved once its positions span more than noise and rounding could in days.
_NOISE_SPAN, _RESOLUTION_SPAN = 20, 2
# Nanoseconds for which a joint without a velocity must rest, and what noise spans in that time.
_REST_WINDOW, _NOISE_RANGE = 100_000_000, 7


class Survey:
    """Watches the driver's states while nothing is commanded. No ROS is needed."""

    def __init__(self, settings: Settings) -> None:
        self._system, self._joints = settings.system, settings.joints
        noise = self._system.noise
        self._still = _NOISE_SPAN * noise.deviation[::2] + _RESOLUTION_SPAN * noise.resolution[::2]
        self._first: Array | None = None
        self._moved = np.zeros(len(self._still), bool)
        self._has_velocity = self._joints.estimated | ~self._joints.reported
        self._recent: deque[tuple[int, Array]] = deque()
        self._times: deque[tuple[int, int]] = deque(maxlen=_MOST_SAMPLES)

    def add(self, stamp: int, latency: int, state: Array) -> None:
        """Note a state, and the nanoseconds that it took to arrive."""
        self._times.append((stamp, latency))
        self._first = state[::2] if self._first is None else self._first
        travel = self._joints.nearest(state[::2], self._first) - self._first
        self._moved |= np.abs(travel) > self._still
        self._has_velocity |= state[1::2] != 0
        if not self._joints.reported.all():
            self._recent.append((stamp, travel))
            while len(self._recent) > 2 and not 0 <= stamp - self._recent[1][0] <= _REST_WINDOW:
                self._recent.popleft()

    def unseen_motion(self) -> str:
        """Names a joint that moves and reports no velocity, since control would assume it rests."""
        if self._joints.reported.all():
            return ""
        if len(self._recent) < 2:
            return "too few joint states so far to know that the plant is at rest"
        noise, seconds = self._system.noise, (self._recent[-1][0] - self._recent[0][0]) / 1e9
        span = np.ptp([travel for _, travel in self._recent], axis=0)
        # The observer starts within its error of rest.
        allowed = seconds * half_widths(self._system.noise_shape)[1 : len(noise.source) : 2]
        allowed += _NOISE_RANGE * noise.deviation[::2] + _RESOLUTION_SPAN * noise.resolution[::2]
        for k in np.flatnonzero(~self._joints.reported & (span > allowed)):
            return (
                f"joint '{self._joints.names[k]}' moved by {span[k]:.3g} in {seconds:.2g} s, and "
                "reports no velocity: control can only begin at rest, so hold it still"
            )
        return ""

    def false_velocity(self) -> str:
        """Names a joint that has moved while its velocity has always been exactly 0."""
        for k in np.flatnonzero(self._moved & ~self._has_velocity):
            return (
                f"joint '{self._joints.names[k]}' moves, but its velocity is always exactly 0: "
                f"set joints[{k}].reports_velocity: false"
            )
        return ""

    def slow_states(self) -> str:
        """Names the setting to change if too many ticks would find no fresh state."""
        if len(self._times) < _LEAST_SAMPLES:
            return "too few joint states so far to know their rate"
        (stamps, latencies), timing = np.array(self._times).T, self._system.timing
        # The gap that a tick typically falls in, which neither a burst nor one stall decides.
        gaps = np.sort(np.abs(np.diff(stamps))) / 1e9
        gap = gaps[np.searchsorted(gaps.cumsum(), gaps.sum() / 2)]
        latency = max(float(np.median(latencies)), 0.0) / 1e9
        oldest = gap + latency + timing.lead
        blind = min((oldest - timing.max_age) / gap, 1.0)
        if blind <= _MOST_BLIND:
            return ""
        period, needed = self._system.prior.period, np.ceil(1e3 * oldest * (1 + _MOST_BLIND)) / 1e3
        change = f"period and timing.max_age to {needed:g}"
        if oldest <= period:
            change = f"timing.max_age to {min(needed, period):g}"
        return (
            f"joint states come every {1e3 * gap:.0f} ms and {1e3 * latency:.0f} ms after their "
            f"stamps, so {blind:.0%} of ticks would have no fresh one: set {change}, "
            "or have the driver publish faster and on this host's clock"
        )


class Readiness:
    """Surveys the driver from now until `close`."""

    def __init__(self, resources: Resources) -> None:
        self._resources, self._endpoints = resources, resources.endpoints
        self._plant, self._feed = resources.plant, resources.feed
        self._survey, self.since = Survey(resources.settings), time.monotonic()
        self._feed.catch_up()
        self._feed.buffer.on_sample = self._survey.add

    def close(self) -> None:
        """The controller is active."""
        self._feed.buffer.on_sample = None

    def obstacle(self) -> str:
        """Why the controller may not become active. Empty if it may."""
        # The time is read first: decoding a fast driver's states can take several periods.
        resources, feed, now = self._resources, self._feed, self._endpoints.now()
        feed.catch_up()
        if resources.shadow:
            return ""
        if self._plant.emergency:
            return "the emergency stop is pressed"
        if inactive := resources.drive_check.inactive(self._plant.drives()):
            return inactive
        if conflict := feed.conflict():
            return f"{conflict}; {feed.publishers()}"
        state, age = feed.buffer.at(feed.buffer.newest if resources.lockstep else now)
        if age == float("inf"):
            return f"no fresh joint state: {feed.buffer.lack() or feed.refusal}"
        slow = "" if resources.lockstep else self._survey.slow_states()
        if state is None:
            return f"no fresh joint state; the last is {age:.3g} s old; {slow}".removesuffix("; ")
        return self._survey.false_velocity() or slow or self._unsafe(state)

    def _unsafe(self, state: Array) -> str:
        resources, plant = self._resources, self._plant
        period = round(1e9 * resources.system.prior.period)
        last = plant.guards_decision(self._endpoints.now() + period) if plant.guarded else None
        if last and can_take_over(resources.controller, last):
            return ""  # The guard's observer knows how the plant moves.
        # In lockstep the simulator holds the plant still, and shows it only once.
        return (
            "" if resources.lockstep else self._survey.unseen_motion()
        ) or resources.controller.refusal(state)

    def missing_peer(self) -> str:
        """What else an automatic start waits for."""
        resources, lock = self._resources, self._plant.lock
        if resources.reset_client and not resources.reset_client.service_is_ready():
            unheard = "the simulator is not there"
        else:
            unheard = self._plant.unheard()
        waited = time.monotonic() - self.since
        if lock and lock.holder == GUARD and waited < _DISCOVERY_SECONDS:
            return unheard or "the guard has the plant, and discovery may not be over"
        if unheard or waited > self._endpoints["learner_timeout"]:
            return unheard
        if resources.status.get_subscription_count() < self._endpoints["listeners"]:
            return "not all nodes are there"
        return "" if resources.shadow or resources.learner.in_step else "the learner is not there"
