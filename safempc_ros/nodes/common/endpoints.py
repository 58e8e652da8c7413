"""Creates a node's parameters, publishers and subscriptions as declared, and runs it."""

import array
import logging
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import rclpy
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.signals import SignalHandlerOptions

from ...bringup.interfaces import LAUNCHER, PARAMETERS, TOPICS, Parameter
from ...errors import InputError, SafeMpcError
from ...plants.loader import Plant, load_plant, parse_overrides
from .messages import require_messages
from .transport import avoid_shared_memory, uses_shared_memory

_REPEAT_AFTER = 2.0
# The most lines that wait for a log whose reader has stalled, and the most topics remembered.
_MOST_LINES = 10_000
_MOST_WASTED = 1_000_000
_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
# Each QoS warning handler slows every wake-up, so only the topics that others wire up have one.
_WATCHED = ("commands", "goal", "emergency_stop")


def interface(name: str) -> Any:
    """The class of a type such as `std_msgs/msg/Bool`."""
    require_messages()
    package, kind, title = name.split("/")
    return getattr(import_module(f"{package}.{kind}"), title)


def _flat(values: Any) -> Any:
    # Copying bytes is far quicker than making a Python number of each.
    if values.dtype in (float, np.uint8):
        return array.array(values.dtype.char, values.tobytes())
    return values.ravel().tolist()


def message(topic: str, **fields: Any) -> Any:
    """A message for a declared topic. NumPy arrays are flattened."""
    flat = {
        name: _flat(value) if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }
    return _TYPES[topic](**flat)


class _Types(dict[str, Any]):
    def __missing__(self, topic: str) -> Any:
        return self.setdefault(topic, interface(TOPICS[topic].type))


_TYPES = _Types()


def qos(topic: str, subscribing: bool = False) -> QoSProfile:
    """The declared quality of service. Publishers are reliable, which suits every subscriber."""
    declared = TOPICS[topic]
    return QoSProfile(
        depth=declared.depth,
        reliability=ReliabilityPolicy.BEST_EFFORT
        if declared.best_effort and subscribing
        else ReliabilityPolicy.RELIABLE,
        durability=DurabilityPolicy.TRANSIENT_LOCAL
        if declared.latched
        else DurabilityPolicy.VOLATILE,
    )


def nanoseconds(stamp: Any) -> int:
    """A `builtin_interfaces/Time` as one integer."""
    return int(stamp.sec * 10**9 + stamp.nanosec)


def stamped(outgoing: Any, time_ns: int) -> Any:
    """The message, with its header's stamp set."""
    outgoing.header.stamp.sec, outgoing.header.stamp.nanosec = divmod(time_ns, 10**9)
    return outgoing


def _checked(name: str, value: Any, declared: Parameter) -> Any:
    kind = type(declared.default)
    # YAML reads `3` as an integer and `1e-3` as text.
    if kind is float and type(value) in (int, str):
        try:
            value = float(value)
        except ValueError:
            raise InputError(f"parameter {name}: expected a number, got {value!r}") from None
    value = str(value) if kind is str and type(value) is int else value
    if type(value) is not kind:
        raise InputError(f"parameter {name}: expected {kind.__name__}, got {value!r}")
    if declared.choices and value not in declared.choices:
        raise InputError(
            f"parameter {name}: expected {' or '.join(declared.choices)}, got {value!r}"
        )
    if declared.limits and not declared.limits[0] <= value <= declared.limits[1]:
        raise InputError(
            f"parameter {name}: expected {declared.limits[0]} to {declared.limits[1]}, got {value}"
        )
    return value


class Polled(MutuallyExclusiveCallbackGroup):
    """Keeps a subscription from the executor, where each wake-up costs more than a message."""

    def can_execute(self, entity: object) -> bool:
        return False


def take_all(subscription: Any, largest: int = 0) -> list[Any]:
    """The messages that have arrived, each with its `MessageInfo`.

    Taking copies a message. So it ends early once raw ones beyond `largest` bytes have added up.
    """
    taken, kind, raw, wasted = [], subscription.msg_type, subscription.raw, 0
    with subscription.handle:
        for _ in range(subscription.qos_profile.depth):
            if wasted > _MOST_WASTED:
                break
            if (received := subscription.handle.take_message(kind, raw)) is None:
                break
            taken.append(received)
            if largest and len(received[0]) > largest:
                wasted += len(received[0])
    return taken


def drain(subscription: Any) -> None:
    """Pass the messages that have arrived to the callback."""
    for received in take_all(subscription):
        subscription.callback(*received)


def node_names(endpoints: list[Any]) -> list[str]:
    """The full names of the nodes behind a topic's publishers or subscriptions."""
    return sorted(f"{each.node_namespace.rstrip('/')}/{each.node_name}" for each in endpoints)


class Endpoints:
    """One node's connections. `running()` says whether parameters are fixed at the moment."""

    def __init__(self, node: Node, role: str, running: Callable[[], bool] = lambda: True) -> None:
        self.node, self._declared, self._running = node, PARAMETERS[role], running
        self._undo: list[Callable[[], object]] = []
        self._said: dict[str, float] = {}
        self._log: queue.SimpleQueue[tuple[int, str] | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write_log, daemon=True)
        self._writer.start()
        self.steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        for name, declared in self._declared.items():
            descriptor = ParameterDescriptor(description=declared.description, dynamic_typing=True)
            _checked(
                name, node.declare_parameter(name, declared.default, descriptor).value, declared
            )
        node.add_on_set_parameters_callback(self._on_set)

    def __getitem__(self, name: str) -> Any:
        return _checked(name, self.node.get_parameter(name).value, self._declared[name])

    def _on_set(self, changes: list[Any]) -> SetParametersResult:
        try:
            for change in changes:
                if declared := self._declared.get(change.name):
                    _checked(change.name, change.value, declared)
                    if self._running() and not declared.live:
                        raise InputError(
                            f"parameter {change.name} cannot change once the node is configured"
                        )
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def plant(self) -> Plant:
        """The plant that the parameters name."""
        if not self["plant"]:
            raise InputError("parameter plant: missing; give a shipped name or a plant file")
        return load_plant(self["plant"], parse_overrides([self["overrides"]]))

    def now(self) -> int:
        """ROS time, in nanoseconds."""
        return int(self.node.get_clock().now().nanoseconds)

    def publisher(self, topic: str, name: str = "") -> Any:
        """A publisher on a declared topic, under another name if one is given."""
        events = PublisherEventCallbacks(use_default_callbacks=topic in _WATCHED)
        publisher = self.node.create_publisher(
            _TYPES[topic], name or topic, qos(topic), event_callbacks=events
        )
        self._undo.append(lambda: self.node.destroy_publisher(publisher))
        return publisher

    def subscribe(
        self,
        topic: str,
        callback: Callable[..., object],
        name: str = "",
        polled: bool = False,
        **options: Any,
    ) -> Any:
        """A subscription to a declared topic. A `polled` one is read only by `drain`."""
        if polled:
            options["callback_group"] = Polled()
        if topic == "joint_states":
            options["qos_overriding_options"] = QoSOverridingOptions.with_default_policies()
        options.setdefault(
            "event_callbacks", SubscriptionEventCallbacks(use_default_callbacks=topic in _WATCHED)
        )
        options.setdefault("qos_profile", qos(topic, subscribing=True))
        subscription = self.node.create_subscription(
            _TYPES[topic], name or topic, callback, **options
        )
        self._undo.append(lambda: self.node.destroy_subscription(subscription))
        return subscription

    def timer(self, seconds: float, callback: Callable[[], object], ros_time: bool = False) -> Any:
        """A timer on the monotonic clock, or with `ros_time` on simulated time, if in use."""
        simulated = ros_time and self.node.get_parameter("use_sim_time").value
        timer = self.node.create_timer(
            seconds, callback, clock=None if simulated else self.steady_clock
        )
        # rclpy truncates, and a nanosecond short per tick would drift off a simulator's grid.
        timer.timer_period_ns = round(seconds * 1e9)
        timer.reset()
        self._undo.append(lambda: self.node.destroy_timer(timer))
        return timer

    def on_close(self, action: Callable[[], object]) -> None:
        """Have `close` call this."""
        self._undo.append(action)

    def close(self) -> None:
        """Undo everything that was created here, newest first."""
        while self._undo:
            self._undo.pop()()

    def say(
        self, text: str, level: int = logging.WARNING, topic: str = "", every: float = _REPEAT_AFTER
    ) -> None:
        """Log from another thread, since logging writes to disk. A `topic` is not repeated soon."""
        now = time.monotonic()
        if topic and now - self._said.get(topic, -every) < every:
            return
        self._said[topic] = now
        if len(self._said) > _MOST_LINES:
            del self._said[next(iter(self._said))]
        if self._log.qsize() < _MOST_LINES:
            self._log.put((level, text))

    def _write_log(self) -> None:
        logger = self.node.get_logger()
        while entry := self._log.get():
            # rclpy ties a severity to the line that logs it.
            if entry[0] >= logging.ERROR:
                logger.error(entry[1])
            elif entry[0] >= logging.WARNING:
                logger.warning(entry[1])
            else:
                logger.info(entry[1])

    def finish(self) -> None:
        """Close, and wait until the log is written."""
        self.close()
        self._log.put(None)
        self._writer.join(2.0)


def _orphaned(parent: int) -> bool:
    """Whether the `ros2 launch` that started this node is gone, and has left it running."""
    launcher = os.environ.get(LAUNCHER)
    return bool(launcher) and (os.getppid() != parent or not os.path.exists(f"/proc/{launcher}"))


def run(create: Callable[[], Any]) -> int:
    """Spin a node on one thread until a signal comes, and return the exit status.

    The node has `endpoints`. With a `wind_down()` method it spins on until that returns true.
    """
    signalled: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda received, frame: signalled.append(received))
    node, executor, parent = None, None, os.getppid()
    try:
        require_messages()
        avoid_shared_memory()
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node, executor = create(), SingleThreadedExecutor()
        executor.add_node(node)
        if uses_shared_memory():
            node.endpoints.say(
                "Fast DDS uses shared memory, so a killed process can block the states and "
                "commands for 3 s: see 'DDS' in docs/safety.md"
            )
        wind_down = getattr(node, "wind_down", lambda: True)
        while not ((signalled or _orphaned(parent)) and wind_down()):
            executor.spin_once(0.05)
        return 0
    except SafeMpcError as error:
        print(f"{os.path.basename(sys.argv[0]).removesuffix('.py')}: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    finally:
        # Python takes its own handlers away as it exits, and a second Ctrl-C would then kill it.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        if node is not None:
            node.endpoints.finish()
            node.destroy_node()
        if executor is not None:
            # Left to the garbage collector, rclpy may destroy its guard twice and print that.
            executor.shutdown()
        rclpy.try_shutdown()
