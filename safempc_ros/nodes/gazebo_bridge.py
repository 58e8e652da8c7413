"""Gazebo as a plant node: it starts the server, and relays states, efforts and resets."""

import queue
import threading
import time

import numpy as np

from ..core.arrays import Array
from ..simulators.choice import find_gazebo
from ..simulators.models import plant_model
from ..simulators.pacing import Pacer, state_interval
from ..simulators.server import Server
from .common.endpoints import drain, run
from .common.simulated import SimulatedPlant

_POLL_INTERVAL = 0.001
_CHECK_INTERVAL = 0.2
# Counted in checks, so that a suspended machine is not taken for a Gazebo that hangs.
_MOST_SILENT_CHECKS = 50


class GazeboBridge(SimulatedPlant):
    """Sets Gazebo's pace, and adds the plant file's sensors and delay.

    Gazebo's own pacing wanders by milliseconds, which would look like model error.
    """

    def __init__(self) -> None:
        super().__init__("gazebo_bridge")
        endpoints, timing = self.endpoints, self.system.timing
        model, gazebo = plant_model(self.plant, endpoints["sdf"]), find_gazebo(endpoints["sim"])
        interval = state_interval(self.plant.settings, gazebo.step)
        window = round(1e9 * (timing.lead + timing.jitter))
        self._pacer = Pacer(self.period, interval, window, endpoints["speed"])
        self._stride = self.period if self.lockstep else interval
        self._paced = not self.lockstep or endpoints["gui"] or endpoints["speed"] != 1
        self._stamp, self._until, self._paused, self._silent_checks = 0, 0, False, 0
        self._lock = threading.RLock()
        self._resets: queue.SimpleQueue[int] = queue.SimpleQueue()
        delay = round(1e9 * self.system.prior.delay)
        flaws = self.simulator.friction, self.simulator.lags
        model = model.with_motors(*map(self._per_joint, flaws))
        self._server = Server(gazebo, model, interval, delay, endpoints["gui"])
        self._place()
        self._run()
        self._reader = threading.Thread(target=self._relay, daemon=True)
        self._reader.start()
        endpoints.on_close(self._reader.join)
        endpoints.on_close(self._server.close)
        endpoints.timer(_CHECK_INTERVAL, self._check)

    def _per_joint(self, per_input: Array) -> Array:
        values = np.zeros(len(self.joints.names))
        values[self.joints.driven] = per_input
        return values

    def _place(self) -> None:
        start = self.system.task.start
        efforts = self._per_joint(self.joints.efforts(self.system.holding(start)))
        rows = np.column_stack([*self.joints.readings(start), efforts])
        self._server.send("place", *rows.ravel().tolist())

    def _run(self) -> None:
        with self._lock:
            self._until += self._stride
            self._server.send("run", self._stride)

    def _relay(self) -> None:
        for word, stamp, numbers in self._server.replies():
            self._silent_checks = 0
            if word == "state":
                self._on_state(stamp, numbers)
            elif word == "placed":
                self.simulator.reset()  # Restarts the noise.
                self._resets.put(stamp)
            elif word == "rewound":
                self._stamp = self._until = 0
                self._run()
            else:
                self._paused = word == "paused"

    def _on_state(self, stamp: int, numbers: list[float]) -> None:
        positions, velocities, efforts = np.reshape(numbers, (-1, 3)).T
        rows = np.column_stack([positions - self.joints.offsets, velocities])
        state = (rows * self.joints.signs[:, None]).ravel()
        self.simulator.follow(state, (stamp - self._stamp) / 1e9)
        acting = self.joints.efforts(efforts[self.joints.driven])
        self._stamp = stamp
        if stamp == 2 * self.period:
            self._server.open_viewer()
        with self._lock:
            self.publish(stamp, state, acting)
            due = self._pacer.published(stamp, self.published_at)
        if self._paced:
            time.sleep(max(due - time.monotonic(), 0))
        if not self.lockstep:
            while self._take_commands():
                time.sleep(_POLL_INTERVAL)
            self._run()

    def _take_commands(self) -> bool:
        """Pass on the commands that have come, and say whether to wait for another."""
        now = time.monotonic()
        with self._lock:
            drain(self.commands)
            return self._pacer.awaits_command(now)

    def _check(self) -> None:
        if not self._reader.is_alive():
            raise self._server.failure("died")
        if failure := self._server.viewer_failure():
            self.endpoints.say(failure)
        working = self._stamp < self._until and not self._paused
        self._silent_checks = self._silent_checks + 1 if working else 0
        if self._silent_checks > _MOST_SILENT_CHECKS:
            seconds = _MOST_SILENT_CHECKS * _CHECK_INTERVAL
            raise self._server.failure(f"hangs: it has sent no state for {seconds:g} s")

    def apply(self, command: Array, sent_at: float) -> None:
        stamp = self._until if self.lockstep else self._pacer.date(sent_at)
        self._server.send("effort", stamp, *self._per_joint(self.joints.efforts(command)).tolist())
        if self.lockstep:
            self._run()

    def reset(self) -> int:
        with self._lock:
            if not self.lockstep:
                drain(self.commands)
            while not self._resets.empty():
                self._resets.get()
            self._place()
        if self.lockstep:
            self._run()
        while True:  # A paused Gazebo answers when it runs again.
            try:
                return self._resets.get(timeout=_CHECK_INTERVAL)
            except queue.Empty:
                self._check()


def main() -> int:
    """Run the node."""
    return run(GazeboBridge)


if __name__ == "__main__":
    raise SystemExit(main())
