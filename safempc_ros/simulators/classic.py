"""Finds Gazebo Classic, or sets up Debian's in a folder. Either runs under bubblewrap."""

import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from ..errors import SafeMpcError
from .sandbox import NAMESPACES, Gazebo, home, locked, may_download, namespace_failure, run

_PACKAGES = "gazebo,libgazebo-dev,g++,pkg-config,libgl1-mesa-dri"
_WORK = "/tmp/work"


@dataclass(frozen=True)
class Classic(Gazebo):
    """A Gazebo Classic: the installed one, or the one under `root`."""

    root: Path | None

    name = "classic"
    step = 250_000
    server = (
        ". /usr/share/gazebo/setup.sh 2>/dev/null; "
        "GAZEBO_MODEL_DATABASE_URI= exec gzserver --verbose world.sdf"
    )
    viewer = ". /usr/share/gazebo/setup.sh; GAZEBO_MODEL_DATABASE_URI= exec gzclient"

    def command(self, script: str, folder: Path) -> list[str]:
        authority = os.environ.get("XAUTHORITY") or str(Path.home() / ".Xauthority")
        return [
            *("bwrap", "--ro-bind", str(self.root or "/"), "/", "--dev", "/dev", "--tmpfs", "/tmp"),
            *("--ro-bind", "/proc", "/proc", "--ro-bind-try", "/sys", "/sys"),
            *("--ro-bind-try", "/tmp/.X11-unix", "/tmp/.X11-unix"),
            *("--ro-bind-try", authority, "/tmp/xauthority"),
            *("--bind", str(folder), _WORK, "--chdir", _WORK, *NAMESPACES, "sh", "-c", script),
        ]

    def environment(self, folder: Path) -> dict[str, str]:
        variables = dict(os.environ, HOME=_WORK, TMPDIR="/tmp", XAUTHORITY="/tmp/xauthority")
        variables.pop("LD_LIBRARY_PATH" if self.root else "PYTHONPATH", None)
        if self.root:
            variables["PATH"] = "/usr/bin:/bin:" + variables["PATH"]
        return variables | {"GAZEBO_IP": "127.0.0.1", "IGN_IP": "127.0.0.1"}

    def compiler(self, arguments: str) -> str:
        return f"g++ {arguments} $(pkg-config --cflags --libs gazebo)"


def _mirror() -> str:
    """The Debian mirror in this machine's apt sources, or nothing for mmdebstrap's default."""
    for path in [Path("/etc/apt/sources.list"), *sorted(Path("/etc/apt/sources.list.d").glob("*"))]:
        text = path.read_text(errors="replace") if path.is_file() else ""
        if found := re.search(
            r"^(?:URIs:|deb)\s+(?:\[.*\]\s+)?(https?://\S+/debian)/?\s", text, re.MULTILINE
        ):
            return f"deb {found[1]} bullseye main"
    return ""


def _install(tools: dict[str, str]) -> None:
    if missing := [package for program, package in tools.items() if not shutil.which(program)]:
        if not shutil.which("apt-get") or (os.getuid() and not shutil.which("sudo")):
            raise SafeMpcError(
                f"Gazebo cannot be set up without {' and '.join(missing)}; please install that"
            )
        print(f"safempc: installing {' '.join(missing)} with apt", file=sys.stderr)
        apt = ["sudo", "apt-get"] if os.getuid() else ["apt-get"]
        run([*apt, "update"], "apt-get update")
        run([*apt, "install", "-y", *missing], "apt-get install")


def _set_up(root: Path) -> None:
    print(
        f"safempc: Gazebo is not installed. Setting up Debian's Gazebo Classic 11 in {root}: "
        "about 2.2 GB on disk, a few minutes, once",
        file=sys.stderr,
    )
    _install({"mmdebstrap": "mmdebstrap"})
    keyring = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
    partial = root.with_name("partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    archive = partial / "root.tar"
    # An archive, unpacked by this user, works with and without root.
    options = [
        "--variant=apt",
        f"--include={_PACKAGES}",
        *([f"--keyring={keyring}"] if keyring.exists() else []),
    ]
    run(
        ["mmdebstrap", *options, "bullseye", str(archive), *filter(None, [_mirror()])],
        "setting up Gazebo",
    )
    run(
        ["tar", "-xf", str(archive), "-C", str(partial), "--no-same-owner", "--exclude=./dev/*"],
        "unpacking Gazebo",
    )
    archive.unlink()
    (partial / "etc/hosts").write_text("127.0.0.1 localhost\n")
    partial.rename(root)


def classic(set_up: bool = True) -> Classic:
    """The installed Gazebo Classic, or else the one in the cache, which is set up if allowed."""
    root = None if shutil.which("gzserver") else home() / "root"
    if root is not None and not root.exists() and not (set_up and may_download()):
        raise SafeMpcError("Gazebo is missing: Classic is neither installed nor set up")
    _install({"bwrap": "bubblewrap"})
    if failure := namespace_failure("bwrap"):
        raise SafeMpcError(f"Gazebo Classic needs a network namespace, but {failure}")
    if root is not None:
        with locked("root"):
            if not root.exists():
                _set_up(root)
    return Classic(root)
