"""Runs Gazebo Classic and talks to its plugin. `gazebo/plugin/bridge.cc` has the protocol."""

import contextlib
import re
import shutil
import socket
import subprocess
import tempfile
import time
import xml.etree.ElementTree as xml
from collections.abc import Iterator
from pathlib import Path

from ..errors import SafeMpcError
from .models import read_model, world
from .sandbox import classic

STEP_NS = 1_000_000
_START_TIMEOUT = 90.0
_HARMLESS = re.compile(r"\[Msg\]|ALSA|AL lib|[Aa]udio|Queue limit")


class Server:
    """One gzserver, which stands still until it is told how far to run."""

    def __init__(self, sdf: Path, joints: list[str], interval: int, gui: bool = False) -> None:
        gazebo, model = classic(), read_model(sdf)
        self._folder = tempfile.TemporaryDirectory(prefix="safempc-gazebo-")
        folder = Path(self._folder.name)
        shutil.copy(gazebo.plugin(), folder)
        plugin = xml.SubElement(model, "plugin", name="bridge", filename="/tmp/work/bridge.so")
        for tag, text in (
            ("socket", "/tmp/work/socket"),
            ("joints", " ".join(joints)),
            ("interval", str(interval)),
        ):
            xml.SubElement(plugin, tag).text = text
        xml.ElementTree(world("classic", model)).write(folder / "world.sdf")
        self._log, self._channel = (
            folder / "log",
            socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET),
        )
        # A viewer that connects before the world runs can wait on its splash screen for ever.
        viewer = (
            "(until [ -e running ]; do sleep 0.1; done; exec gzclient) >/dev/null 2>&1 & " * gui
        )
        script = (
            ". /usr/share/gazebo/setup.sh 2>/dev/null; export GAZEBO_MODEL_DATABASE_URI=; "
            f"{viewer}exec gzserver --verbose world.sdf"
        )
        with self._channel as listener, self._log.open("w") as log:
            listener.bind(str(folder / "socket"))
            listener.listen()
            listener.settimeout(0.2)
            self.process = subprocess.Popen(
                gazebo.command(script, folder),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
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
        Path(self._folder.name, "running").touch()

    def failure(self, what: str) -> SafeMpcError:
        """An error with the end of Gazebo's log."""
        lines = re.sub(r"\x1b\[[\d;]*m", "", self._log.read_text(errors="replace")).splitlines()
        errors = [line for line in lines if line.strip() and not _HARMLESS.search(line)]
        return SafeMpcError("\n".join([f"Gazebo {what}. The end of its log:", *errors[-6:]]))

    def send(self, word: str, *numbers: float) -> None:
        """Send one order. If Gazebo is gone, `replies` ends and says so."""
        with contextlib.suppress(OSError):
            self._channel.send(" ".join([word, *map(str, numbers)]).encode())

    def replies(self) -> Iterator[tuple[str, int, list[float]]]:
        """Each reply's word, time and numbers, until Gazebo ends."""
        with contextlib.suppress(OSError):
            while data := self._channel.recv(4096):
                word, stamp, *numbers = data.decode().split()
                yield word, int(stamp), [float(number) for number in numbers]

    def close(self) -> None:
        """End Gazebo and all it started, which share one process namespace."""
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)
        self._channel.close()
        with contextlib.suppress(OSError):
            self._folder.cleanup()
