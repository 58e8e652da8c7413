"""The built-in plant as a node."""

import threading
import time
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..processes import hurry_receivers, make_real_time
from .common.clocks import timed
from .common.endpoints import drain, run
from .common.simulated import SimulatedPlant


class PlantNode(SimulatedPlant):
    """Integrates in real time, at another speed on a clock of its own, or in lockstep."""

    def __init__(self) -> None:
        super().__init__("plant")
        self._held, self._speed, self._began = True, self.endpoints["speed"], time.monotonic()
        self._own_time, self._interval, self._slice = self.keeps_time, self.period / self.slices, 0
        self._published, self._lock = 0, threading.Lock()
        self.endpoints.subscribe("push", self._on_push)
        if self.lockstep:
            self._next_slices(self.slices)
        else:
            # A thread of its own costs a fraction of an rclpy timer.
            self._running, thread = True, threading.Thread(target=self._run, daemon=True)
            thread.start()
            self.endpoints.on_close(thread.join)
            self.endpoints.on_close(lambda: setattr(self, "_running", False))

    def _run(self) -> None:
        interval, priority = self._interval / 1e9, self.endpoints["priority"]
        try:
            make_real_time(0, priority, set())
            hurry_receivers(priority)
        except OSError as error:
            self.endpoints.say(f"priority not applied: {error}")
        while self._running:
            time.sleep(min((interval - self._elapsed() % interval) / self._speed, 0.5))
            with self._lock:
                # The time is read first, so that every command sent before it is applied.
                now, stamp = timed(self.endpoints.now)
                drain(self.commands)
                self._advance(now, stamp)

    def _elapsed(self) -> float:
        return (time.monotonic() - self._began) * self._speed

    def _run_until(self, seconds: float) -> None:
        if self._held:
            self.simulator.time = max(seconds, self.simulator.time)
        else:
            self.simulator.run_until(seconds)

    def _publish(self, stamp: int) -> None:
        self._published = stamp
        self.publish(stamp, self.simulator.state, self.simulator.acting)

    def _next_slices(self, count: int) -> None:
        for _ in range(count):
            self._slice += 1
            stamp = self._slice * self.period // self.slices
            self._run_until(stamp / 1e9)
            self._publish(stamp)

    def _advance(self, now: float, stamp: int) -> None:
        if not self._own_time:
            self._run_until(now - self._began)
            self._publish(stamp + round(1e9 * (self.simulator.time - now + self._began)))
        elif (due := int(self._elapsed() * 1e9 / self._interval)) > self._slice:
            self._slice = due - 1
            self._next_slices(1)

    def apply(self, command: Array, sent_at: float) -> None:
        if not self.lockstep:
            # Simulated time stays short of the next slice, so that states keep to their grid.
            limit = (self._slice + 1) * self._interval / 1e9 if self._own_time else np.inf
            # A command acts from when it was sent: how long Python took to wake is not physics.
            self._run_until(min((sent_at - self._began) * self._speed, limit))
        self._held = False
        self.simulator.command(command)
        if self.lockstep:
            self._next_slices(self.slices)

    def reset(self) -> int:
        with self._lock:
            drain(self.commands)
            before, self._held = self._published, True
            self.simulator.reset()
        if self.lockstep:
            self._next_slices(self.slices)
        return before

    def _on_push(self, received: Any) -> None:
        change = np.array(received.data)
        if change.shape == self.simulator.state.shape and np.isfinite(change).all():
            with self._lock:
                self.simulator.state = self.simulator.state + change
        else:
            self.endpoints.say(f"push refused: expected {len(self.simulator.state)} finite numbers")


def main() -> int:
    """Run the node."""
    return run(PlantNode)


if __name__ == "__main__":
    raise SystemExit(main())
