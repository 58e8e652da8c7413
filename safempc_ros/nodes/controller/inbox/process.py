"""The controller's side of the inbox: starts its process, keeps it running, and reads its notes."""

import contextlib
import json
import select
import socket
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ....bringup.interfaces import INBOX_TOPICS, TRAJECTORY_ACTION
from ....errors import SafeMpcError
from ....plants.settings import Settings
from ...common.endpoints import Endpoints
from .channel import Channel, Latest, Note, memory_file

# Beyond so many notes, one reading takes at most this share of a period.
_LEAST_READ, _READING_SHARE = 2, 0.05
_START_TIMEOUT, _RESTART_PAUSE = 120.0, 1.0
# Seconds for the process to deliver its last answers, and to leave the graph.
_GRACE = 2.0


def _node_arguments(node: Any) -> list[str]:
    """What gives the inbox's node the controller's names, however those were remapped."""
    action = node.resolve_topic_name(TRAJECTORY_ACTION)
    topics = [*INBOX_TOPICS, *(f"{action}/_action/{each}" for each in ("feedback", "status"))]
    services = [f"{action}/_action/{each}" for each in ("send_goal", "cancel_goal", "get_result")]
    names = {"__node": f"{node.get_name()}_inbox", "__ns": node.get_namespace()}
    names |= {each: node.resolve_topic_name(each) for each in topics}
    names |= {each: node.resolve_service_name(each) for each in services}
    return [word for old, new in names.items() for word in ("-r", f"{old}:={new}")]


class Inbox:
    """Control goes on without it, and it is restarted if it dies.

    Attributes:
        handlers: For each kind of note, what `read` calls with it.
        state: The physical state at which a trajectory would begin, or NaN if none can.
        desired: The monotonic time at which the latest desired command arrived, and that command.
    """

    def __init__(self, endpoints: Endpoints, settings: Settings, most_points: int) -> None:
        self._say, node, prior = endpoints.say, endpoints.node, settings.system.prior
        self._reading = _READING_SHARE * prior.period
        self.state, self.desired = Latest(prior.outputs), Latest(1 + prior.inputs)
        self.handlers: dict[str, Callable[[Note], object]] = {
            "ready": lambda note: None,
            "warning": lambda note: self._say(note["text"], topic=note["topic"]),
        }
        orders = {
            "settings": settings.to_json(),
            "most_points": most_points,
            "domain": node.context.get_domain_id(),
            "arguments": _node_arguments(node),
            "action": node.resolve_topic_name(TRAJECTORY_ACTION),
        }
        self._orders, self._outbox = memory_file(json.dumps(orders).encode()), deque[Note]()
        self._start()
        endpoints.on_close(self._close)

    def _start(self) -> None:
        self._started = time.monotonic()
        near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        near.setblocking(False)
        files = far.fileno(), self._orders.fileno(), self.state.descriptor, self.desired.descriptor
        with far:
            # In its own session, so that Ctrl-C leaves it to the controller to end it.
            self._process = subprocess.Popen(
                [sys.executable, "-m", f"{__package__}.worker", *map(str, files)],
                pass_fds=files,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._channel = Channel(near)
        self._outbox.clear()

    def wait_until_ready(self) -> None:
        """Block until the topics are subscribed to."""
        select.select([self._channel.socket], [], [], _START_TIMEOUT)
        try:
            self._channel.receive()
        except OSError:
            raise SafeMpcError("the inbox's process did not start") from None

    def read(self) -> None:
        """Handle the notes that have come, in order, as far as there is time."""
        until, count = time.monotonic() + self._reading, 0
        self._flush()
        while count < _LEAST_READ or time.monotonic() < until:
            try:
                note = self._channel.receive()
            except BlockingIOError:
                return
            except OSError:
                self._restart()
                return
            self.handlers[note["kind"]](note)
            count += 1

    def send(self, note: Note, needed: bool = True) -> None:
        """Never waits. Unless it is `needed`, a note is dropped while the inbox is behind."""
        if needed or not self._outbox:
            self._outbox.append(note)
            self._flush()

    def _flush(self) -> None:
        try:
            while self._outbox:
                self._channel.send(self._outbox[0])
                self._outbox.popleft()
        except OSError:  # The inbox is busy, or it has died, which `read` finds.
            pass

    def _restart(self) -> None:
        if self._process.poll() is None or time.monotonic() < self._started + _RESTART_PAUSE:
            return
        self._say("the inbox died, and is restarted: send goals and trajectories again")
        self._channel.socket.close()
        with contextlib.suppress(OSError):  # The next reading tries again.
            self._start()

    def _close(self) -> None:
        self._flush()
        # Closing with unread notes would reset the connection, and lose the last answers.
        with contextlib.suppress(OSError):
            self._channel.socket.shutdown(socket.SHUT_RDWR)
        try:
            self._process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        for each in (self._channel.socket, self._orders, self.state, self.desired):
            each.close()
