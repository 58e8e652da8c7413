"""Gazebo Classic as a plant node: it starts the server, and relays states, efforts and resets."""

import queue
import threading
import time

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..simulators.classic import STEP_NS, Server
from ..simulators.models import find_model
from .common.endpoints import run
from .common.simulated import SimulatedPlant

_RESET_TIMEOUT = 0.5


class GazeboBridge(SimulatedPlant):
    """Adds the plant file's noise and delay, which Gazebo does not have.

    The bridge sets the pace, one state interval at a time, and dates each command by when it was
    sent. Gazebo's own pacing wanders by milliseconds, which would look like model error.
    """

    def __init__(self) -> None:
        super().__init__("gazebo_bridge")
        steps, rest = divmod(self.period, STEP_NS)
        if rest:
            raise InputError(
                f"period: Gazebo needs a whole number of milliseconds, got {self.period / 1e6:g}"
            )
        self._interval = STEP_NS * next(count for count in range(10, 0, -1) if steps % count == 0)
        self._speed, self._anchor, self._due = self.endpoints["speed"], (0, time.monotonic()), 0.0
        sdf = find_model(self.plant, self.endpoints["sdf"])
        self._server = Server(sdf, self.joints.names, self._interval, self.endpoints["gui"])
        self._resets: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._relay, daemon=True)
        self._reader.start()
        self.endpoints.on_close(self._reader.join)
        self.endpoints.on_close(self._server.close)
        self.endpoints.timer(0.2, self._check)
        self._place()
        self._server.send("run", self.period if self.lockstep else self._interval)

    def _place(self) -> None:
        self._server.send("place", *self.joints.readings(self.system.task.start)[0].tolist())

    def _relay(self) -> None:
        for word, stamp, numbers in self._server.replies():
            if word == "placed":
                self.simulator.reset()  # Restarts the noise.
                self._resets.put(stamp)
            elif word == "rewound":
                self._server.send("run", self.period if self.lockstep else self._interval)
            elif word == "state":
                positions, velocities, efforts = np.reshape(numbers, (-1, 3)).T
                state = (
                    np.column_stack([positions - self.joints.offsets, velocities])
                    * self.joints.signs[:, None]
                )
                if stamp == 2 * self.period:
                    self._server.open_viewer()
                self._anchor = stamp, time.monotonic()
                self.publish(stamp, state.ravel(), self.joints.efforts(efforts[self.joints.driven]))
                self._pace()

    def _pace(self) -> None:
        if self.lockstep and not self.endpoints["gui"] and self._speed == 1:
            return
        # After a pause or a stall, go on from now and do not hurry to catch up.
        now = time.monotonic()
        self._due = max(self._due + self._interval / 1e9 / self._speed, now)
        time.sleep(self._due - now)
        if not self.lockstep:
            self._server.send("run", self._interval)

    def _check(self) -> None:
        if not self._reader.is_alive():
            raise self._server.failure("died")

    def apply(self, command: Array, sent_at: float) -> None:
        efforts = np.zeros(len(self.joints.names))
        efforts[self.joints.driven] = self.joints.efforts(command)
        stamp, published = self._anchor
        since = 0.0 if self.lockstep else (sent_at - published) * self._speed
        acts_at = stamp + round(
            1e9 * self.system.prior.delay + min(1e9 * since, 2 * self._interval)
        )
        self._server.send("effort", acts_at, *efforts.tolist())
        if self.lockstep:
            self._server.send("run", self.period)

    def reset(self) -> int:
        while not self._resets.empty():
            self._resets.get()
        self._place()
        if self.lockstep:
            self._server.send("run", self.period)
        while True:  # A paused Gazebo answers when it runs again.
            try:
                return self._resets.get(timeout=_RESET_TIMEOUT)
            except queue.Empty:
                self._check()


def main() -> int:
    """Run the node."""
    return run(GazeboBridge)


if __name__ == "__main__":
    raise SystemExit(main())
