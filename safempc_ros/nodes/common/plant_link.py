"""The connection to the plant, shared by the controller and the guard."""

import contextlib
import gc
import logging
import os
import re
import sys
import time
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.qos import DurabilityPolicy, QoSProfile

from ...bringup.interfaces import joint_topics
from ...core.arrays import Array
from ...core.safety.controller import Controller, Decision
from ...errors import InputError
from ...loop.handover import decision_from, shifted
from ...plants.settings import Settings
from ...processes import SWITCH_INTERVAL, hurry_receivers, make_real_time
from .command_lock import CONTROLLER, GUARD, NOBODY, CommandLock
from .endpoints import Endpoints, message, node_names, take_all
from .state_feed import StateFeed

# A best-effort subscriber may lose any one message, and drops those of a publisher that has gone.
_STOP_REPEATS, _STOP_INTERVAL = 15, 0.02
# Periods after which the guard's last decision says too little about the plant.
_NOTE_LASTS = 3
# Nodes that listen to commands without carrying them out. Hidden ones, such as those of the ros2
# command, begin with an underscore; so does the placeholder for a name that is not yet known.
_BYSTANDER = re.compile(r".*/(_|recorder$|rosbag2_|rqt|rviz|plotjuggler|foxglove)[^/]*")

Note = tuple[int, Array]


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
        if process == 0:
            hurry_receivers(endpoints["priority"])
    except OSError as error:
        endpoints.say(f"priority or cpus not applied: {error}", topic="priority")
    if process == 0:
        sys.setswitchinterval(SWITCH_INTERVAL)
        gc.unfreeze()
        gc.collect()
        gc.freeze()
        gc.disable()


def rehearse(controller: Controller) -> None:
    """Do the first-time work of a step now. Nothing is sent, and nothing is remembered."""
    system = controller.system
    for _ in range(2):
        controller.step(system.backup.home[: system.prior.outputs], hold="rehearsing")
    controller.reset()


class PlantLink:
    """Joint states and the emergency stop in, commands out. With no `role` it commands nothing."""

    def __init__(
        self, endpoints: Endpoints, settings: Settings, role: int | None, lockstep: bool = False
    ) -> None:
        self._endpoints, self._joints, self._lockstep = endpoints, settings.joints, lockstep
        self._system = settings.system
        self._stop_command, self.emergency = settings.system.stop_command, False
        self.on_emergency: Callable[[], None] = lambda: None
        #: When the last command left, on the monotonic clock.
        self.sent_at = 0.0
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
        self.feed = StateFeed(endpoints, settings, lockstep, quiet=role not in (None, CONTROLLER))
        self._buttons = [endpoints.subscribe("emergency_stop", self._stop_input)]
        # A latched button that was pressed before this node started must count too.
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        silent = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._buttons.append(
            endpoints.subscribe(
                "emergency_stop", self._stop_input, qos_profile=latched, event_callbacks=silent
            )
        )

    def _listeners(self, publisher: Any) -> list[str]:
        node = self._endpoints.node
        return node_names(node.get_subscriptions_info_by_topic(publisher.topic_name))

    def drives(self) -> list[str]:
        """The nodes that listen to the commands, and may carry them out."""
        listeners = (name for each in self._publishers for name in self._listeners(each))
        return [name for name in listeners if not _BYSTANDER.fullmatch(name)]

    def unheard(self) -> str:
        """Why no drive can be getting the commands. Empty if one may be."""
        for publisher in self._publishers:
            topic, names = publisher.topic_name, self._listeners(publisher)
            if not publisher.get_subscription_count() or all(map(_BYSTANDER.fullmatch, names)):
                but = f" but {', '.join(names)}" if names else ""
                return f"nothing listens to {topic}{but}; is the effort controller loaded?"
        return ""

    def poll_emergency(self) -> None:
        """Act on the emergency stop now, for a caller that keeps the executor waiting."""
        for subscription in self._buttons:
            for pressed, _ in take_all(subscription):
                self._stop_input(pressed)

    def _stop_input(self, pressed: Any) -> None:
        if pressed.data and not self.emergency:
            self._endpoints.say("emergency stop", logging.ERROR)
        self.emergency = pressed.data
        if pressed.data:
            self.on_emergency()

    def acquire(self) -> bool:
        """Take the command lock, if there is one."""
        return self.lock is not None and self.lock.move(self.lock.role)

    @property
    def guarded(self) -> bool:
        """Whether the guard has the plant, and has not stopped it."""
        return self.lock is not None and self.lock.holder == GUARD and not self.lock.stopped

    def guards_decision(self, tick: int) -> Decision | None:
        """The guard's last decision, as if made one period before a tick. None if it is old."""
        assert self.lock is not None
        (made_at, numbers), period = self.lock.note(), self._system.prior.period
        last, since = decision_from(self._system, numbers), (tick - made_at) / 1e9
        if last is None or not -period < since < _NOTE_LASTS * period:
            return None
        return shifted(self._system, last, since - period)

    def send(self, command: Array, stop: bool = False, note: Note | None = None) -> bool:
        """Publish a command. False if the lock is elsewhere, in which case nothing is sent."""
        self.sent_at = time.monotonic()
        return self.lock is None or self._send_as(self.lock.role, command, stop, note)

    def let_go(self) -> None:
        """Send the stop command and give up the lock. It blocks while the command is repeated."""
        if self.lock and self.send(self._stop_command, stop=True):
            self.lock.move(NOBODY, self.lock.role)
            # A simulator in lockstep is reliable, and would take a step for each.
            for _ in range(0 if self._lockstep else _STOP_REPEATS):
                time.sleep(_STOP_INTERVAL)
                self._send_as(NOBODY, self._stop_command, stop=True)

    def _send_as(self, holder: int, command: Array, stop: bool, note: Note | None = None) -> bool:
        assert self.lock is not None
        efforts = self._joints.efforts(command).tolist()
        outgoing = (
            [message("commands/JOINT", data=each) for each in efforts]
            if self._scalars
            else [message("commands", data=efforts)]
        )
        with self.lock.frozen():
            if self.lock.holder != holder:
                return False
            # Publishing wakes the subscribers, which may keep this process waiting afterwards.
            self.lock.stopped, self.sent_at = stop, time.monotonic()
            for publisher, each in zip(self._publishers, outgoing, strict=True):
                publisher.publish(each)
            if note:
                self.lock.leave_note(*note)
        return True

    def _deliver(self) -> None:
        """The last command must arrive before its publisher goes."""
        for publisher in self._publishers:
            with contextlib.suppress(RuntimeError):
                publisher.wait_for_all_acked(Duration(seconds=0.3))
