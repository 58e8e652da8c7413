"""Follows a running graph for `safempc up`."""

from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from ..core.controller import STOP
from ..core.episode import Episode, EpisodeCutter, episode_line
from ..core.system import System
from ..interfaces import TOPICS
from .schedule import HOLDING
from .wiring import interface, qos


class Observer:
    """Prints a line per episode, and says when the run is over."""

    def __init__(self, system: System, namespace: str) -> None:
        self._system, self._namespace, self._cutter = system, namespace, EpisodeCutter(system)
        self.episodes: list[dict[str, Any]] = []
        self.finished, self.failure, self._number = False, "", 0

    def __enter__(self) -> "Observer":
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self._node = rclpy.create_node("safempc_up", namespace=self._namespace, context=self._context)
        self._node.create_subscription(interface(TOPICS["status"].type), "status", self._on_status, qos("status"))
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self._node)
        return self

    @property
    def between(self) -> int:
        """Violations while no episode was running."""
        return self._cutter.violations_between

    def spin(self) -> None:
        """Handle one message, or wait a moment."""
        self._executor.spin_once(0.1)

    def _on_status(self, status: Any) -> None:
        self._report(self._cutter.add(status))
        self._number = status.episode
        if status.mode == STOP:
            self.failure = f"the controller sent the stop command: {status.reason}"
        if status.phase == HOLDING and not self.episodes and not self.finished:
            print(f"the store already holds {status.episode} episodes; ask for more with --episodes")
        self.finished = self.finished or status.phase == HOLDING or status.mode == STOP

    def _report(self, episode: Episode | None) -> None:
        if episode is not None:
            self.episodes.append(episode.summary(self._system))
            print(episode_line(self._number, self.episodes[-1]), flush=True)

    def __exit__(self, *error: object) -> None:
        self._report(self._cutter.close())
        self._node.destroy_node()
        self._context.try_shutdown()
