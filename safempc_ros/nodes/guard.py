"""The guard: when the controller dies or goes silent, it follows the last plan, then the backup."""

import contextlib
import gc
import logging
import threading
import time
from typing import Any

import numpy as np
from rclpy.node import Node

from ..core.safety.controller import STOP, Controller
from ..errors import InputError
from ..loop.handover import Trail, legacy_of
from ..loop.schedule import may_stop
from ..processes import make_real_time
from .common.command_lock import CONTROLLER, GUARD, NOBODY
from .common.endpoints import Endpoints, nanoseconds, run, take_all
from .common.health import ERROR, OK, WARN, Health
from .common.plant_link import PlantLink, prepare_to_tick, rehearse
from .common.sizes import decoded

# A living controller is replaced only after this silence, since it may just be late.
_SILENT_PERIODS = 1.5
_SILENT_SECONDS = 0.1
_LOOKS = 5


class GuardNode(Node):
    """It ticks on the controller's grid, so that the plan's steps keep their timing."""

    def __init__(self) -> None:
        super().__init__("guard")
        endpoints = self.endpoints = Endpoints(self, "guard")
        settings = endpoints.plant().settings
        self._system, self._controller = settings.system, Controller(settings.system, None)
        self._period = round(self._system.prior.period * 1e9)
        self._silence = round(max(_SILENT_PERIODS * self._period, _SILENT_SECONDS * 1e9))
        self._plant = PlantLink(endpoints, settings, GUARD)
        assert self._plant.lock is not None
        self._lock = self._plant.lock
        self._status: Any = None
        self._plan: Any = None
        self._trail: Trail | None = None
        self._heard_at: tuple[int, int] | None = None
        self._looks = 0
        self._next_tick: int | None = None
        self._latched_in: int | None = None
        self._give_up_at: float | None = None
        self._plant.on_emergency = self._emergency
        self._reports = {
            topic: endpoints.subscribe(topic, lambda _: None, polled=True, qos_profile=1, raw=True)
            for topic in ("plan", "status")
        }
        self._alarm = endpoints.timer(self._system.prior.period, self._watch, ros_time=True)
        self._health = Health(endpoints, "watch", self._system.name)
        self._cause, self._takeovers, self._reported = "", 0, ""
        endpoints.timer(1.0, self._diagnose)
        endpoints.timer(1.0, gc.collect)
        self._wake = self.create_guard_condition(self._watch)
        threading.Thread(target=self._wait_for_the_end, daemon=True).start()
        rehearse(self._controller)
        prepare_to_tick(endpoints)

    def _wait_for_the_end(self) -> None:
        """Wakes the node as soon as the kernel knows, which no polling could match."""
        with contextlib.suppress(OSError):  # The node's own thread says so.
            make_real_time(0, self.endpoints["priority"], set())
        with contextlib.suppress(Exception):  # The node is being destroyed.
            while True:
                self._lock.wait_for_controller_to_end()
                if self._lock.holder != NOBODY and self._next_tick is None:
                    self._wake.trigger()
                time.sleep(0.005)

    def _on_status(self, status: Any) -> None:
        self._status, self._heard_at = status, (self.endpoints.now(), time.monotonic_ns())
        self._looks, self._trail = 0, None
        if status.run != self._latched_in and not self._plant.emergency:
            self._latched_in = None  # A new activation clears the latch.

    def _on_plan(self, plan: Any) -> None:
        self._plan, self._trail = plan, None

    def _emergency(self) -> None:
        self._latched_in = self._status.run if self._status else 0
        self._plant.send(self._controller.stop("emergency stop").input, stop=True)

    def _listen(self) -> None:
        # A plan is sent before its status, so in this order no status is taken without its plan.
        for topic, use in (("status", self._on_status), ("plan", self._on_plan)):
            for data, _ in take_all(self._reports[topic]):
                try:
                    use(decoded(topic, data))
                except InputError as error:
                    self.endpoints.say(f"{topic} refused: {error}", topic=topic)

    def _watch(self) -> None:
        # Once this node commands, no message has anything to add, so none may delay a tick.
        if self._next_tick is None or self._lock.holder != GUARD:
            self._listen()
        now = self.endpoints.now()
        self._alarm.timer_period_ns = max(self._act(now) - self.endpoints.now(), 100_000)
        self._alarm.reset()

    def _act(self, now: int) -> int:
        """Command if it is this node's turn, and return when to look again."""
        holder = self._lock.holder
        if holder != GUARD and self._next_tick is not None:
            # Discovery can take seconds, so a new controller is not silent until it was heard.
            self._next_tick, self._heard_at = None, None
            self._cause = self._reported = ""
        if holder == NOBODY:
            self._status = None
        if self._status is None:
            return now + self._silence // _LOOKS
        if holder == CONTROLLER:
            dead = not self._lock.peer_alive()
            if not (dead or self._silent(now)) or not self._lock.move(GUARD, CONTROLLER):
                if now - nanoseconds(self._status.header.stamp) > _SILENT_PERIODS * self._period:
                    self._follow(now)
                return now + self._silence // _LOOKS
            self._cause = f"the controller {'died' if dead else 'is silent'}"
            self._takeovers += 1
            self.endpoints.say(f"{self._cause}: taking over", logging.ERROR)
        if self._next_tick is None:
            self._next_tick = self._take_over(now)
        if abs(now - self._next_tick) > 1.5 * self._period:
            # The clock jumped, or ticks were skipped.
            self._controller.interrupt(max(round((now - self._next_tick) / self._period), 0))
            self._next_tick = now
        if now >= self._next_tick:
            self._step(self._next_tick)
            self._next_tick += self._period
        return self._next_tick

    def _silent(self, now: int) -> bool:
        """Silence must pass on both clocks, and be seen at every look.

        So a pause, a jump of ROS time, or a stall of the whole machine does not count.
        """
        if self._heard_at is None:
            return False
        if now < self._heard_at[0]:
            self._heard_at = now, time.monotonic_ns()
        ros_time, monotonic = self._heard_at
        self._looks += 1
        quiet = min(now - ros_time, time.monotonic_ns() - monotonic)
        return quiet > self._silence and self._looks >= _LOOKS

    def _follow(self, now: int) -> Trail:
        """Keep the controller's observer running through its silence."""
        self._trail = self._trail or Trail(self._controller.tube, self._status, self._plan)
        self._trail.follow(now, self._plant.feed.state_at)
        return self._trail

    def _take_over(self, now: int) -> int:
        """Carry on from the controller's last word, and return the next tick."""
        status = self._status
        trail = self._follow(now)
        next_tick, last = trail.resume(now, self._plant.feed.state_at)
        self._controller.policy = trail.policy
        self._controller.reset(last)
        self._controller.interrupt()
        if len(status.found_forces) == len(self._system.family.reads):
            self._controller.plausibility.allow_for(np.array(status.found_forces))
        if status.mode == STOP:
            self._controller.stop(status.reason)
        elif self._latched_in is not None:
            self._controller.stop("emergency stop")
        elif self._lock.stopped:
            self._controller.stop("the controller had sent it")
        return next_tick

    def _step(self, tick: int) -> None:
        controller, feed = self._controller, self._plant.feed
        measured, age = feed.state_at(tick)
        if self._reported != STOP and (conflict := feed.conflict()):
            controller.stop(conflict)
        decision = controller.step(measured, age, hold="the guard is in control")
        controller.record_lateness((self.endpoints.now() - tick) / 1e9)
        self._plant.send(decision.input, decision.mode == STOP, (tick, legacy_of(decision)))
        if decision.mode == STOP:
            self.endpoints.say(
                f"sending the stop command: {decision.reason}", logging.ERROR, "stop"
            )
        if decision.mode != self._reported:
            self._reported = decision.mode
            self._diagnose()

    def _diagnose(self) -> None:
        last = self._controller.last if self._reported else None
        if last is None:
            level, text = OK, "watching" if self._lock.holder == CONTROLLER else "idle"
        elif last.mode == STOP:
            level, text = ERROR, f"sending the stop command: {last.reason}"
        else:
            level = ERROR if self._cause else WARN
            text = f"in control: {self._cause or 'the controller handed over'}"
        rest = last.rest[: self._system.prior.outputs : 2].round(4).tolist() if last else ""
        values = {"mode": self._reported, "takeovers": self._takeovers, "rest point": rest}
        self._health.publish(level, text, values)

    def wind_down(self) -> bool:
        """On Ctrl-C: true once the plant is someone else's, or has had the stop command."""
        if self._give_up_at is None:
            self._give_up_at = time.monotonic() + self.endpoints["stop_timeout"]
            self._watch()
            self._lock.retire()
        if self._lock.holder != GUARD:
            return True
        last = self._controller.last if self._next_tick else None
        settled = self._status is None or (last and may_stop(self._system, last))
        if time.monotonic() < self._give_up_at and not settled:
            return False
        self._plant.let_go()
        self.endpoints.say("sent the stop command", logging.INFO)
        return True


def main() -> int:
    """Run the node."""
    return run(GuardNode)


if __name__ == "__main__":
    raise SystemExit(main())
