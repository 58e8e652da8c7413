"""What both Gazebos share: a place in the cache, namespaces, and a plugin compiled on first use."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from ..checksums import read_checked, write_checked
from ..errors import SafeMpcError
from ..files import cache_dir, data_path

#: Bubblewrap's options for no network, since Gazebo multicasts, and for no process left behind.
NAMESPACES = "--unshare-net", "--unshare-pid", "--die-with-parent"
_APPARMOR_SWITCH = Path("/proc/sys/kernel/apparmor_restrict_unprivileged_userns")
_APPARMOR_SIGNS = "RTM_NEWADDR", "setting up uid map"


def home() -> Path:
    """The folder for the Gazebos that are set up here, and for their plugins."""
    return cache_dir() / "gazebo"


def may_download() -> bool:
    """Whether the user allows a Gazebo to be set up."""
    return os.environ.get("SAFEMPC_SANDBOX") != "0"


@contextmanager
def locked(name: str) -> Iterator[None]:
    """Let one process at a time make the thing of this name."""
    home().mkdir(parents=True, exist_ok=True)
    with (home() / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def run(command: list[str], what: str, seconds: float = 3600, **options: Any) -> None:
    """Run a program silently. If it fails, the error has the end of its output."""
    try:
        subprocess.run(
            command,
            check=True,
            timeout=seconds,
            text=True,
            errors="replace",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            **options,
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise SafeMpcError(
            f"{what} failed: {str(getattr(error, 'stdout', None) or error).strip()[-800:]}"
        ) from None


def namespace_failure(bwrap: str) -> str:
    """Why this bubblewrap cannot make namespaces, with the remedy. Nothing if it can."""
    try:
        run([bwrap, "--ro-bind", "/", "/", *NAMESPACES, "true"], "bubblewrap", 30)
    except SafeMpcError as error:
        restricted = _APPARMOR_SWITCH.exists() and _APPARMOR_SWITCH.read_text().strip() == "1"
        if restricted or any(sign in str(error) for sign in _APPARMOR_SIGNS):
            return (
                f"{error}. AppArmor does this on Ubuntu 24.04: allow bwrap as 'Namespaces' in "
                f"docs/gazebo.md shows, or until the next boot run `sudo sysctl "
                f"kernel.{_APPARMOR_SWITCH.name}=0`"
            )
        return f"{error}. The kernel, or the container, must allow user namespaces"
    return ""


class Gazebo(ABC):
    """One installation, and how to run programs in it."""

    #: The name of its world and of its plugin's source, under `gazebo/`.
    name: ClassVar[str]
    #: The longest physics step, in nanoseconds.
    step: ClassVar[int]
    #: Shell commands that run `world.sdf`, and that show it.
    server: ClassVar[str]
    viewer: ClassVar[str]

    @abstractmethod
    def command(self, script: str, folder: Path) -> list[str]:
        """What runs a shell script off the network, when started in `folder`."""

    @abstractmethod
    def environment(self, folder: Path) -> dict[str, str]:
        """All the variables for `command`."""

    @abstractmethod
    def compiler(self, arguments: str) -> str:
        """The shell command that compiles against this Gazebo."""

    def version(self) -> str:
        """Differs between installations that cannot share a plugin."""
        return repr(self)

    def plugin(self) -> Path:
        """The bridge's plugin, compiled for this Gazebo on first use."""
        folder = data_path("gazebo", "plugin")
        sources = [folder / f"{self.name}.cc", *sorted(folder.glob("*.hh"))]
        digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + self.version().encode())
        library = home() / f"{self.name}-{digest.hexdigest()[:16]}.so"
        if read_checked(library) is None:
            with locked(library.stem):
                if read_checked(library) is None:
                    self._compile(sources, library)
        return library

    def _compile(self, sources: list[Path], library: Path) -> None:
        print("safempc: compiling the Gazebo plugin (under a minute, once)", file=sys.stderr)
        script = self.compiler(f"-std=c++17 -O1 -w -shared -fPIC {sources[0].name} -o bridge.so")
        with tempfile.TemporaryDirectory(prefix="safempc-plugin-") as name:
            folder = Path(name)
            for source in sources:
                shutil.copy(source, folder)
            run(
                self.command(script, folder),
                "compiling the Gazebo plugin (it needs g++ and Gazebo's headers)",
                cwd=folder,
                env=self.environment(folder),
            )
            write_checked(library, (folder / "bridge.so").read_bytes())
