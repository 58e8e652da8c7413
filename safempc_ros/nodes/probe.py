"""A plain node inside a command's own process, to listen to a graph or to time an empty tick."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from ..bringup.interfaces import TOPICS
from ..errors import SafeMpcError
from .common.endpoints import Polled, drain, interface, message, nanoseconds, qos
from .controller.node import SUCCESS, ControllerNode

_Self = TypeVar("_Self")


class Probe:
    """One node in this process, for a `with` block."""

    def __init__(self, namespace: str = "") -> None:
        self._subscriptions: list[Any] = []
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self._node = rclpy.create_node("safempc", namespace=namespace, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self._node)

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._executor.shutdown()
        self._node.destroy_node()
        self._context.try_shutdown()

    def listen(self, topic: str, callback: Callable[[Any], None]) -> None:
        """Subscribe to a declared topic. Messages come in batches, which spares the processor."""
        self._subscriptions.append(
            self._node.create_subscription(
                interface(TOPICS[topic].type),
                topic,
                lambda received, info: callback(received),
                qos(topic, True),
                callback_group=Polled(),
            )
        )

    def spin(self) -> None:
        """Wait a moment, and handle what has arrived."""
        self._executor.spin_once(0.1)
        self._drain()

    def _drain(self) -> None:
        for subscription in self._subscriptions:
            drain(subscription)

    def echo(self, period: float) -> list[tuple[float, float]]:
        """Command zero on a timer. The list fills with each tick's delay and latency, in ms."""
        rows, stamps = list[tuple[float, float]](), [0]
        publisher = self._node.create_publisher(
            interface(TOPICS["commands"].type), "commands", qos("commands")
        )
        self.listen(
            "joint_states", lambda state: stamps.__setitem__(0, nanoseconds(state.header.stamp))
        )

        def tick() -> None:
            delay = 1e3 * period - timer.time_until_next_call() / 1e6
            self._drain()
            publisher.publish(message("commands", data=[0.0]))
            if stamps[0]:
                rows.append((delay, (time.time_ns() - stamps[0]) / 1e6))

        timer = self._node.create_timer(period, tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        return rows


def configure_seconds(plant: str) -> float:
    """How long a controller's `configure` takes, which includes starting the solver's process."""
    rclpy.init(
        args=["--ros-args", "-p", f"plant:={plant}"], signal_handler_options=SignalHandlerOptions.NO
    )
    node, began = ControllerNode(), time.perf_counter()
    try:
        if node.trigger_configure() != SUCCESS:
            raise SafeMpcError("the controller did not configure")
        return time.perf_counter() - began
    finally:
        node.trigger_shutdown()
        node.endpoints.finish()
        node.destroy_node()
        rclpy.try_shutdown()
