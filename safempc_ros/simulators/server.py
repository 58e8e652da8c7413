"""Runs a Gazebo and talks to its plugin. `gazebo/plugin/link.hh` has the protocol."""

import contextlib
import math
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import xml.etree.ElementTree as xml
from collections.abc import Iterator
from pathlib import Path

from ..errors import SafeMpcError
from ..processes import end_with_parent
from .models import world
from .sandbox import Gazebo
from .sdf import Model

_START_TIMEOUT = 90.0
_HARMLESS = re.compile(r"\[Msg\]|ALSA|AL lib|[Aa]udio|Queue limit|^#\d+ |^Stack trace")
_LOG_LINES = 6
# A shell, and bubblewrap, report the signal that ended a program as this much more.
_SIGNALLED = 128


def _ending(log: Path) -> str:
    """The last lines of a log that may give a cause, to follow a sentence."""
    text = re.sub(r"\x1b\[[\d;]*m", "", log.read_text(errors="replace"))
    lines = [line for line in text.splitlines() if line.strip() and not _HARMLESS.search(line)]
    return "\n".join([". The end of its log:", *lines[-_LOG_LINES:]]) if lines else ""


class Server:
    """One Gazebo, which stands still until it is told how far to run.

    It reports a state every `interval`, and commands act after `delay`, both in nanoseconds.
    """

    def __init__(
        self, gazebo: Gazebo, model: Model, interval: int, delay: int = 0, gui: bool = False
    ) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="safempc-gazebo-")
        folder = self.folder = Path(self._folder.name)
        shutil.copy(gazebo.plugin(), folder / "bridge.so")
        step = math.gcd(interval, gazebo.step)
        sdf = model.with_plugin(step, interval, delay)
        xml.ElementTree(world(gazebo.name, sdf, step / 1e9, gui)).write(folder / "world.sdf")
        # A viewer that connects before the world runs can wait on its splash screen for ever.
        viewer = (
            "(until [ -e running ]; do sleep 0.1; done; "
            f"({gazebo.viewer}) >viewer.log 2>&1 || mv viewer.log viewer.failed) &"
        )
        # Without a namespace to end them, this shell ends its group when the bridge is killed.
        script = f"trap 'kill -9 0' TERM; {viewer * gui} ({gazebo.server}) & wait $!"
        self._channel = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with self._channel as listener, (folder / "log").open("w") as log:
            listener.bind(str(folder / "socket"))
            listener.listen()
            listener.settimeout(0.2)
            self.process = subprocess.Popen(
                gazebo.command(script, folder),
                cwd=folder,
                env=gazebo.environment(folder),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: end_with_parent(signal.SIGTERM),
            )
            deadline = time.monotonic() + _START_TIMEOUT
            while self.process.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(TimeoutError):
                    self._channel = listener.accept()[0]
                    return
        failure = self.failure("did not start")
        self.close()
        raise failure

    def open_viewer(self) -> None:
        """Let the viewer start, if one was asked for."""
        (self.folder / "running").touch()

    def viewer_failure(self) -> str:
        """Why the viewer has failed, if it has. It is told once."""
        if not (log := self.folder / "viewer.failed").exists():
            return ""
        text = f"Gazebo's viewer failed, so the run goes on without it{_ending(log)}"
        log.unlink()
        return text

    def failure(self, what: str) -> SafeMpcError:
        """An error that says how Gazebo ended, if it has, with the end of its log."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            status = self.process.wait(1.0)
            number = -status if status < 0 else status - _SIGNALLED
            what += f" (signal {number})" if number > 0 else f" (status {status})"
        return SafeMpcError(f"Gazebo {what}{_ending(self.folder / 'log')}")

    def send(self, word: str, *numbers: float) -> None:
        """Send one order. A Gazebo that is gone or hangs does not get it, as `replies` shows."""
        with contextlib.suppress(OSError):
            self._channel.send(" ".join([word, *map(str, numbers)]).encode(), socket.MSG_DONTWAIT)

    def replies(self) -> Iterator[tuple[str, int, list[float]]]:
        """Each reply's word, time and numbers, until Gazebo ends."""
        with contextlib.suppress(OSError):
            while data := self._channel.recv(16384):
                word, stamp, *numbers = data.decode().split()
                yield word, int(stamp), [float(number) for number in numbers]

    def close(self) -> None:
        """End Gazebo and all it started."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)
        self._channel.close()
        with contextlib.suppress(OSError):
            self._folder.cleanup()
