"""The inbox's process. It decodes and checks each message, and passes on what is left of it."""

import contextlib
import json
import os
import queue
import signal
import socket
import sys
import threading
import time
from collections import deque
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.serialization import serialize_message
from rclpy.signals import SignalHandlerOptions

from ....bringup.interfaces import INBOX_TOPICS, TOPICS
from ....errors import InputError
from ....learning.storage.model_format import FIELDS, decode_model, encode_model
from ....loop.trajectory import Course, Trajectory
from ....plants.settings import Settings
from ....processes import end_with_parent
from ...common.clocks import monotonic_at
from ...common.endpoints import interface, message, nanoseconds, qos
from ...common.sizes import decoded, require_few_points
from .action import TrajectoryAction
from .channel import Channel, Latest, Note, memory_file, spline_file

# The latest splines' files stay open here. Whoever closes one last has to free all its pages.
_KEPT_FILES = 4
# Seconds between two refusals on one topic, so that a flood of them does not fill the channel.
_REFUSAL_INTERVAL = 1.0
# Seconds at the end in which an action's client can still be given its result.
_LAST_ANSWERS = 0.2


class InboxNode(Node):
    """`orders` are what the controller's `Inbox` wrote."""

    def __init__(self, channel: Channel, orders: dict[str, Any], state: int, desired: int) -> None:
        super().__init__("inbox", start_parameter_services=False, enable_rosout=False)
        settings = Settings.from_json(orders["settings"])
        self._system, self._joints, self._channel = settings.system, settings.joints, channel
        self._most_points, prior = orders["most_points"], self._system.prior
        self._state, self._desired = Latest(prior.outputs, state), Latest(1 + prior.inputs, desired)
        self._files, self._refused_at = deque[BinaryIO](), dict[str, float]()
        self._arrived = 0.0
        for topic in INBOX_TOPICS:
            kind, take = interface(TOPICS[topic].type), partial(self._take, topic)
            self.create_subscription(kind, topic, take, qos(topic, subscribing=True), raw=True)
        self.action = None
        if find_spec("control_msgs") and find_spec("control_msgs.action"):
            self.action = TrajectoryAction(
                self, orders["action"], self._joints.names, self._offer, channel.send
            )

    def _take(self, topic: str, data: bytes, info: dict[str, int]) -> None:
        self._arrived = monotonic_at(info["received_timestamp"] or time.time_ns())
        try:
            received = decoded(topic, data)
        except InputError as error:
            self._refuse(topic, str(error))
        else:
            getattr(self, f"_on_{topic}")(received)

    def _refuse(self, topic: str, why: str) -> None:
        if topic == "joint_trajectory":
            self._channel.send({"kind": "trajectory", "refusal": f"trajectory: {why}"})
        elif topic == "model":
            self._channel.send({"kind": "model", "refusal": why})
        elif time.monotonic() - self._refused_at.get(topic, -np.inf) > _REFUSAL_INTERVAL:
            self._refused_at[topic] = time.monotonic()
            text = f"{topic.replace('_', ' ')} refused: {why}"
            self._channel.send({"kind": "warning", "topic": topic, "text": text})

    def _on_goal(self, received: Any) -> None:
        values, n = np.array(received.data), self._system.prior.outputs
        goal = np.column_stack([values, 0 * values]).ravel() if 2 * len(values) == n else values
        if len(goal) == n and (np.abs(goal) < 1e6).all():
            self._channel.send({"kind": "goal", "state": goal.tolist()})
        else:
            self._refuse("goal", f"expected {n // 2} or {n} finite numbers, got {values[:20]}")

    def _on_desired_command(self, received: Any) -> None:
        values, m = np.array(received.data), self._system.prior.inputs
        if len(values) == m and np.isfinite(values).all():
            self._desired.write(np.append(self._arrived, self._joints.efforts(values)))
        else:
            self._refuse("desired_command", f"expected {m} finite numbers, got {values[:20]}")

    def _on_learner_status(self, received: Any) -> None:
        fields = {name: getattr(received, name) for name in received.get_fields_and_field_types()}
        self._channel.send({"kind": "learner_status", **fields})

    def _on_model(self, received: Any) -> None:
        note = {"kind": "model", "version": received.version}
        fields = {name: getattr(received, name) for name in FIELDS}
        try:
            model = decode_model(self._system, fields, self._most_points)
        except InputError as error:
            self._channel.send(note | {"refusal": str(error)})
            return
        # Encoded again, it has nothing in the fields that this kind of model does not read.
        with memory_file(serialize_message(message("model", **encode_model(model)))) as file:
            self._channel.send(note, file)

    def _on_joint_trajectory(self, received: Any) -> None:
        if received.points:
            self._offer(received, {})
        else:
            self._channel.send({"kind": "cancel", "reason": "cancelled by an empty trajectory"})

    def _offer(self, received: Any, terms: Note) -> None:
        """Send a trajectory's course, or why it has none, along with an action's terms."""
        note = terms | {"kind": "trajectory", "stamp": nanoseconds(received.header.stamp)}
        try:
            require_few_points(len(received.points))
            trajectory = Trajectory.from_message(received, self._joints)
            state = self._state.read()  # Only now, since decoding can take seconds.
            if np.isnan(state).any():
                self._channel.send(note)  # The controller knows why it cannot begin.
                return
            spline, end, speeds, remarks = Course.of(self._system, self._joints, trajectory, state)
        except InputError as error:
            why = str(error).removeprefix("trajectory: ")
            self._channel.send(note | {"refusal": f"trajectory: {why}"})
            return
        self._files.append(spline_file(spline))
        course = {"shape": spline.c.shape, "end": end, "speeds": speeds, "remarks": remarks}
        self._channel.send(note | course, self._files[-1])
        if len(self._files) > _KEPT_FILES:
            self._files.popleft().close()


def _serve(node: InboxNode, channel: Channel) -> None:
    """Until the controller closes the channel."""
    executor, answers = SingleThreadedExecutor(), queue.SimpleQueue[Note]()
    executor.add_node(node)
    wake, closed = node.create_guard_condition(lambda: None), threading.Event()

    def listen() -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                answers.put(channel.receive())
                wake.trigger()
        closed.set()
        wake.trigger()

    def turn(seconds: float) -> None:
        with contextlib.suppress(ConnectionError):
            executor.spin_once(seconds)
        while node.action and not answers.empty():
            node.action.take(answers.get())

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    while not closed.is_set():
        turn(1.0)
    listener.join()
    until = time.monotonic() + (_LAST_ANSWERS if node.action else 0.0)
    while time.monotonic() < until:
        turn(_LAST_ANSWERS / 10)
    executor.shutdown()


def main() -> None:
    """The arguments are the descriptors of the channel, the orders and the two `Latest`."""
    end_with_parent(signal.SIGKILL)
    end, file, state, desired = map(int, sys.argv[1:])
    channel = Channel(socket.socket(fileno=end))
    orders = json.loads(Path(f"/proc/self/fd/{file}").read_bytes())
    rclpy.init(
        args=["--ros-args", *orders["arguments"], "--disable-external-lib-logs"],
        domain_id=orders["domain"],
        signal_handler_options=SignalHandlerOptions.NO,
    )
    node = InboxNode(channel, orders, state, desired)
    with contextlib.suppress(ConnectionError):
        channel.send({"kind": "ready"})
        _serve(node, channel)
    node.destroy_node()
    rclpy.shutdown()
    os._exit(0)  # The controller is waiting, and nothing is left to write.


if __name__ == "__main__":
    main()
