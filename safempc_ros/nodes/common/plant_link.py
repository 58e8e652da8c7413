"""The connection to the plant, shared by the controller and the guard."""

import contextlib
import gc
import logging
import os
import re
import sys
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.qos import DurabilityPolicy, QoSProfile

from ...bringup.interfaces import joint_topics
from ...core.arrays import Array
from ...errors import InputError
from ...plants.settings import Settings
from ...processes import make_real_time
from .command_lock import CONTROLLER, CommandLock
from .endpoints import Endpoints, drain, message, nanoseconds, qos
from .state_buffer import StateBuffer

_POLLED_DEPTH = 6


def scalar_topics(settings: Settings) -> list[str]:
    """The command topic of each driven joint."""
    joints = settings.joints
    return list(joint_topics([joints.names[k] for k in joints.driven]).values())


def prepare_to_tick(endpoints: Endpoints, process: int = 0) -> None:
    """Apply the scheduling parameters, and keep Python from pausing a tick."""
    if not re.fullmatch(r"(\d+(,\d+)*)?", endpoints["cpus"]):
        raise InputError(f"parameter cpus: expected numbers such as 2,3, got '{endpoints['cpus']}'")
    try:
        make_real_time(
            process, endpoints["priority"], set(map(int, re.findall(r"\d+", endpoints["cpus"])))
        )
    except OSError as error:
        endpoints.say(f"priority or cpus not applied: {error}", topic="priority")
    if process == 0:
        sys.setswitchinterval(1e-4)
        gc.unfreeze()
        gc.collect()
        gc.freeze()
        gc.disable()


class PlantLink:
    """Joint states and the emergency stop in, commands out. With no `role` it commands nothing."""

    def __init__(
        self, endpoints: Endpoints, settings: Settings, role: int | None, lockstep: bool = False
    ) -> None:
        self._endpoints, self._joints, self._lockstep = endpoints, settings.joints, lockstep
        self.states, self.emergency, self.refused = StateBuffer(settings), False, 0
        #: The stamp and the wall time of arrival of the latest states.
        self.arrivals: deque[tuple[int, int]] = deque(maxlen=4)
        self.on_state: Callable[[], None] = lambda: None
        self.on_emergency: Callable[[], None] = lambda: None
        self.lock: CommandLock | None = None
        self._scalars, self._publishers = endpoints["command_type"] == "scalars", []
        if role is not None:
            topic, names = (
                ("commands/JOINT", scalar_topics(settings)) if self._scalars else ("commands", [""])
            )
            self._publishers = [endpoints.publisher(topic, name) for name in names]
            network = os.stat("/proc/self/ns/net").st_ino
            domain = endpoints.node.context.get_domain_id()
            key = f"{self._publishers[0].topic_name} (domain {domain}, network {network})"
            self.lock = CommandLock(key, role)
            endpoints.on_close(self.lock.close)
            endpoints.on_close(self._deliver)
        self._quiet = role not in (None, CONTROLLER)
        # Only the newest states matter, unless each one is a tick or velocities come from them.
        polled, profile = not (lockstep or self._joints.estimated.any()), qos("joint_states", True)
        profile.depth = _POLLED_DEPTH if polled else profile.depth
        self._draining, self._simulated = False, endpoints.node.get_parameter("use_sim_time").value
        self._subscription = endpoints.subscribe(
            "joint_states", self._receive, polled=polled, qos_profile=profile
        )
        endpoints.subscribe("emergency_stop", self._stop_input)
        # A latched button that was pressed before this node started must count too.
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        silent = SubscriptionEventCallbacks(use_default_callbacks=False)
        endpoints.subscribe(
            "emergency_stop", self._stop_input, qos_profile=latched, event_callbacks=silent
        )

    @property
    def heard(self) -> bool:
        """Whether anything listens to the commands."""
        return all(publisher.get_subscription_count() for publisher in self._publishers)

    def _receive(self, state: Any, info: dict[str, int]) -> None:
        stamp, arrived = nanoseconds(state.header.stamp), info["received_timestamp"]
        now = (
            stamp
            if self._lockstep
            else self._endpoints.now()
            if self._simulated or not arrived
            else arrived
        )
        self.arrivals.append((stamp, arrived))
        if refusal := self.states.add(state.name, state.position, state.velocity, stamp, now):
            self.refused += 1
            if not self._quiet and now:
                self._endpoints.say(f"joint state refused: {refusal}", topic="state")
        if not self._draining:
            self.on_state()

    def state_at(self, tick: int) -> tuple[Array | None, float]:
        """The freshest state, also if the executor has not delivered it yet, and its age."""
        self.catch_up()
        return self.states.at(tick)

    def catch_up(self) -> None:
        """Take the states that are waiting."""
        self._draining = True
        drain(self._subscription)
        self._draining = False

    def _stop_input(self, pressed: Any) -> None:
        if pressed.data and not self.emergency:
            self._endpoints.say("emergency stop", logging.ERROR)
        self.emergency = pressed.data
        if pressed.data:
            self.on_emergency()

    def acquire(self) -> bool:
        """Take the command lock, if there is one."""
        return self.lock is not None and self.lock.move(self.lock.role)

    def send(self, command: Array) -> bool:
        """Publish a command. False if the lock is elsewhere, in which case nothing is sent."""
        if self.lock is None:
            return True
        efforts = self._joints.efforts(command).tolist()
        outgoing = (
            [message("commands/JOINT", data=each) for each in efforts]
            if self._scalars
            else [message("commands", data=efforts)]
        )
        with self.lock.frozen():
            if self.lock.holder != self.lock.role:
                return False
            for publisher, each in zip(self._publishers, outgoing, strict=True):
                publisher.publish(each)
        return True

    def _deliver(self) -> None:
        """The last command must arrive before its publisher goes."""
        for publisher in self._publishers:
            with contextlib.suppress(RuntimeError):
                publisher.wait_for_all_acked(Duration(seconds=0.3))
