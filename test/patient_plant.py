"""The built-in plant, on a clock that stands still while the machine holds a process up.

The nodes tick on that clock as they do in real time, with the guard, which lockstep leaves out. But
a busy machine only slows the run down, and adds no fault of its own.
"""

import os
import time

from safempc_ros.nodes.common.endpoints import Polled, interface, nanoseconds, run, take_all
from safempc_ros.nodes.plant import PlantNode

# Wall seconds after which a command is taken not to come at all, and time goes on without it.
PATIENCE = 1.5
# Simulated seconds by which a command may be later in its period than the last one was.
SLACK = 0.001
# States that may be on their way through a relay, which answers each on the topic `relayed`.
UNDER_WAY = 2


class PatientPlant(PlantNode):
    #: The simulated time by which the next command is due, and the wall time to give it up at.
    _due, _give_up_at = 0.0, 0.0
    #: The time of the last state that a relay has passed on, if there is a relay.
    _relayed, _receipts = float("inf"), None

    def __init__(self):
        #: Time begins once it has discovered so many senders, whose commands it would lose.
        self._senders = int(os.environ.get("TEST_COMMAND_SENDERS", 0))
        super().__init__()
        self._receipts = self.create_subscription(
            interface("rosgraph_msgs/msg/Clock"),
            "relayed",
            lambda _: None,
            1,
            callback_group=Polled(),
        )

    def _awaited(self, now):
        return self._due if now < self._give_up_at else float("inf")

    def _is_connected(self):
        """Whether commands can arrive, and the test will hear the true states that it judges."""
        judged = self._truth is None or self._truth.get_subscription_count() > 0
        return judged and self.commands.get_publisher_count() >= self._senders

    def _advance(self, now, stamp):
        for receipt, _ in take_all(self._receipts) if self._receipts else ():
            self._relayed = nanoseconds(receipt.clock)
        may_go_on = self._slice > 0 or self._is_connected()
        slices = min(self._slice + may_go_on, self._relayed / self._interval + UNDER_WAY)
        # Time that was lost is not made up for, so no slice is ever skipped.
        limit = min((max(slices, self._slice) + 0.5) * self._interval / 1e9, self._awaited(now))
        self._began = max(self._began, now - limit / self._speed)
        if (now - self._began) * self._speed >= (self._slice + 1) * self._interval / 1e9:
            self._next_slices(1)

    def apply(self, command, sent_at):
        now, period = time.monotonic(), self.period / 1e9
        super().apply(command, min(sent_at, self._began + self._awaited(now) / self._speed))
        self._due = self.simulator.time + period + SLACK
        self._give_up_at = now + period / self._speed + PATIENCE

    def reset(self):
        before = super().reset()
        self._give_up_at = 0.0
        return before


def main():
    return run(PatientPlant)
