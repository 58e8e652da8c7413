"""Records the graph's topics, as they are on the wire."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.node import Node

from ..analysis.bag_writer import BagWriter
from ..bringup.interfaces import RECORDED, TOPICS
from ..errors import InputError
from .common.endpoints import Endpoints, qos, run, take_all
from .common.plant_link import scalar_topics

_FLUSH_INTERVAL = 0.4


class RecorderNode(Node):
    """A full disk ends the recording with a warning, and nothing else."""

    def __init__(self) -> None:
        super().__init__("recorder")
        endpoints = self.endpoints = Endpoints(self, "recorder")
        if not endpoints["bag"]:
            raise InputError("parameter bag: missing; give a new folder")
        os.nice(10)  # Control comes first on a shared processor.
        topics = {name: name for name in RECORDED}
        if endpoints["command_type"] == "scalars":
            topics |= dict.fromkeys(scalar_topics(endpoints.plant().settings), "commands/JOINT")
        self._bag = BagWriter(Path(endpoints["bag"]))
        endpoints.on_close(self._bag.close)
        # Status comes last: the controller takes its subscriber as the sign that all is ready.
        for name, topic in sorted(topics.items(), key=lambda pair: pair[0] == "status"):
            channel = self._bag.add_topic(
                self.resolve_topic_name(name), TOPICS[topic].type, TOPICS[topic].latched
            )
            profile = qos(topic, subscribing=True)
            profile.depth = max(profile.depth, 1000)
            subscription = endpoints.subscribe(
                topic, partial(self._write, channel), name, qos_profile=profile, raw=True
            )
            # On a busy machine it is behind when it is told to end.
            endpoints.on_close(partial(self._write_waiting, subscription))
        endpoints.timer(_FLUSH_INTERVAL, self._flush)

    def _write(self, channel: int, data: bytes) -> None:
        self._bag.write(channel, self.endpoints.now(), data)

    def _write_waiting(self, subscription: Any) -> None:
        for data, _ in take_all(subscription):
            subscription.callback(data)

    def _flush(self) -> None:
        self._bag.flush()
        if self._bag.trouble:
            self.endpoints.say(f"recording has stopped: {self._bag.trouble}", topic="disk")


def main() -> int:
    """Run the node."""
    return run(RecorderNode)


if __name__ == "__main__":
    raise SystemExit(main())
