"""Records the graph's topics, as they are on the wire."""

import os
from functools import partial
from pathlib import Path

from rclpy.node import Node

from ..analysis.bag_writer import BagWriter
from ..errors import InputError
from ..interfaces import RECORDED, TOPICS
from .port import scalar_topics
from .wiring import Wiring, qos, run

_FLUSH_INTERVAL = 0.4


class RecorderNode(Node):
    """A full disk ends the recording with a warning, and nothing else."""

    def __init__(self) -> None:
        super().__init__("recorder")
        wiring = self.wiring = Wiring(self, "recorder")
        if not wiring["bag"]:
            raise InputError("parameter bag: missing; give a new folder")
        os.nice(10)  # Control comes first on a shared processor.
        topics = {name: name for name in RECORDED}
        if wiring["command_type"] == "scalars":
            topics |= dict.fromkeys(scalar_topics(wiring.plant().settings), "commands/JOINT")
        self._bag = BagWriter(Path(wiring["bag"]))
        wiring.on_close(self._bag.close)
        # Status comes last: the controller takes its subscriber as the sign that all is ready.
        for name, topic in sorted(topics.items(), key=lambda pair: pair[0] == "status"):
            channel = self._bag.add_topic(
                self.resolve_topic_name(name), TOPICS[topic].type, TOPICS[topic].latched
            )
            profile = qos(topic, subscribing=True)
            profile.depth = max(profile.depth, 1000)
            wiring.subscribe(
                topic, partial(self._write, channel), name, qos_profile=profile, raw=True
            )
        wiring.timer(_FLUSH_INTERVAL, self._flush)

    def _write(self, channel: int, data: bytes) -> None:
        self._bag.write(channel, self.wiring.now(), data)

    def _flush(self) -> None:
        self._bag.flush()
        if self._bag.trouble:
            self.wiring.say(f"recording has stopped: {self._bag.trouble}", topic="disk")


def main() -> int:
    """Run the node."""
    return run(RecorderNode)


if __name__ == "__main__":
    raise SystemExit(main())
