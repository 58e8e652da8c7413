"""Starts a graph's processes without `ros2 launch`, and leaves none behind."""

import contextlib
import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from types import FrameType
from typing import Any

from ..errors import SafeMpcError
from ..processes import end_with_parent
from .graph import Process

_PATIENCE = 8.0
_MOST_RESTARTS = 3
_claims: list[socket.socket] = []


def claim_domain() -> int:
    """A ROS domain that nothing on this host uses, held until this process ends."""
    for domain in random.sample(range(30, 101), 71):
        claim = socket.socket(socket.AF_UNIX)
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
            claim.bind(f"\0safempc-domain-{domain}")
            probe.bind(("127.0.0.1", 7410 + 250 * domain))  # The first DDS participant's port.
            _claims.append(claim)
            return domain
        claim.close()
    raise SafeMpcError("no free ROS domain between 30 and 100")


def isolate(domain: int | None = None) -> int:
    """Keep this process and its children off the network, so no real robot can hear them."""
    domain = claim_domain() if domain is None else domain
    for name in (
        "ROS_STATIC_PEERS",
        "ROS_DISCOVERY_SERVER",
        "ROS_LOCALHOST_ONLY",
        "CYCLONEDDS_URI",
        "FASTRTPS_DEFAULT_PROFILES_FILE",
        "FASTDDS_DEFAULT_PROFILES_FILE",
    ):
        os.environ.pop(name, None)
    os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
    return domain


def command_line(process: Process) -> list[str]:
    """The arguments that start one process."""
    if process.command:
        return list(process.command)
    command = [sys.executable, "-m", f"safempc_ros.nodes.{process.name}", "--ros-args"]
    for source, target in {
        "__ns": "/" + process.namespace.strip("/"),
        **process.remappings,
    }.items():
        command += ["-r", f"{source}:={target}"]
    for name, value in process.parameters.items():
        command += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return command


def start(process: Process, **popen: Any) -> "subprocess.Popen[bytes]":
    """Start a process in a group of its own, so that Ctrl-C reaches only the supervisor."""
    environment = {
        "RCUTILS_CONSOLE_OUTPUT_FORMAT": "[{name}] {message}",
        **os.environ,
        **process.environment,
    }
    return subprocess.Popen(
        command_line(process),
        env=environment,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: end_with_parent(signal.SIGINT),
        **popen,
    )


def stop(child: "subprocess.Popen[bytes]") -> None:
    """Ask a process to end, and then kill whatever is left of its group."""
    child.send_signal(signal.SIGINT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_PATIENCE)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()


def _ended(process: Process, status: int) -> str:
    return f"{process.name} ended with " + (
        f"signal {-status}" if status < 0 else f"status {status}"
    )


class Supervisor:
    """Runs processes within a `with` block, and ends them one by one in their order."""

    def __init__(self, processes: list[Process]) -> None:
        self._processes, self._children = processes, dict[str, "subprocess.Popen[bytes]"]()
        self._restarts = dict.fromkeys((process.name for process in processes), 0)
        self.interrupted, self.failed = False, ""

    def __enter__(self) -> "Supervisor":
        numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
        self._handlers = {number: signal.signal(number, self._interrupt) for number in numbers}
        try:
            for process in self._processes:
                self._children[process.name] = start(process)
        except OSError as error:
            self.failed = f"cannot start {process.name}: {error}"
        return self

    def process_id(self, name: str) -> int:
        """The id of a running process."""
        return self._children[name].pid

    def holds_plant(self) -> bool:
        """Whether a process that can command the plant is running."""
        drivers = (self._children.get(name) for name in ("controller", "guard"))
        return any(child and child.poll() is None for child in drivers)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        self.interrupted = True

    def failure(self) -> str:
        """Why the run cannot go on, or nothing. Processes that it can do without are restarted."""
        for process in self._processes:
            if self.failed or (status := self._children[process.name].poll()) is None:
                continue
            ended = _ended(process, status)
            if process.essential or status == 2:
                self.failed = ended
            elif self._restarts[process.name] < _MOST_RESTARTS and process.name != "recorder":
                print(f"safempc: {ended}; starting it again", file=sys.stderr)
                self._restarts[process.name] += 1
                self._children[process.name] = start(process)
        return self.failed

    def __exit__(self, *error: object) -> None:
        if self.failed.startswith("controller") and "guard" in self._children:
            time.sleep(0.2)  # The guard must have taken over before it is asked to wind down.
        for process, child in zip(self._processes, self._children.values(), strict=False):
            running = child.poll() is None
            stop(child)
            if running and child.returncode and not process.command:
                print(f"safempc: {_ended(process, child.returncode)}", file=sys.stderr)
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
