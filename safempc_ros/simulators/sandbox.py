"""Finds Gazebo Classic, or sets up Debian's in a folder and runs it under bubblewrap."""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ..errors import SafeMpcError
from ..files import atomic_path, cache_dir, data_path

_PACKAGES = "gazebo,libgazebo-dev,g++,pkg-config,libgl1-mesa-dri"
_NO_NETWORK = {"GAZEBO_IP": "127.0.0.1", "IGN_IP": "127.0.0.1", "GAZEBO_MODEL_DATABASE_URI": ""}


def _run(command: list[str], what: str, seconds: float = 3600) -> None:
    try:
        subprocess.run(
            command,
            check=True,
            timeout=seconds,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise SafeMpcError(
            f"{what} failed: {str(getattr(error, 'stdout', None) or error).strip()[-800:]}"
        ) from None


@dataclass(frozen=True)
class Classic:
    """A Gazebo Classic: the installed one, or the one under `root`."""

    root: Path | None

    def command(self, script: str, folder: Path) -> list[str]:
        """Run a shell script in a shared `folder`, off the network, since Gazebo multicasts."""
        system = ["--ro-bind", str(self.root or "/"), "/", "--dev", "/dev", "--tmpfs", "/tmp"]
        variables = _NO_NETWORK | {
            "HOME": "/tmp/work",
            "PATH": os.environ["PATH"] if self.root is None else "/usr/bin:/bin",
        }
        return [
            "bwrap",
            *system,
            "--ro-bind",
            "/proc",
            "/proc",
            "--ro-bind-try",
            "/sys",
            "/sys",
            "--ro-bind-try",
            "/tmp/.X11-unix",
            "/tmp/.X11-unix",
            "--ro-bind-try",
            os.environ.get("XAUTHORITY") or str(Path.home() / ".Xauthority"),
            "/tmp/xauthority",
            "--bind",
            str(folder),
            "/tmp/work",
            "--chdir",
            "/tmp/work",
            "--unshare-net",
            "--unshare-pid",
            "--die-with-parent",
            "--unsetenv",
            "LD_LIBRARY_PATH" if self.root else "PYTHONPATH",
            "--setenv",
            "XAUTHORITY",
            "/tmp/xauthority",
            "--setenv",
            "TMPDIR",
            "/tmp",
            *(word for pair in variables.items() for word in ("--setenv", *pair)),
            "sh",
            "-c",
            script,
        ]

    def plugin(self) -> Path:
        """The bridge's plugin, compiled for this Gazebo on first use."""
        source = data_path("gazebo", "plugin", "bridge.cc")
        digest = hashlib.sha256(source.read_bytes() + str(self.root).encode()).hexdigest()[:16]
        library = cache_dir() / "gazebo" / f"plugin-{digest}" / "bridge.so"
        if not library.exists():
            print("safempc: compiling the Gazebo plugin (under a minute, once)", file=sys.stderr)
            with atomic_path(library) as partial:
                shutil.copy(source, library.parent)
                script = (
                    f"g++ -std=c++17 -O1 -w -shared -fPIC bridge.cc -o {partial.name} "
                    "$(pkg-config --cflags --libs gazebo)"
                )
                _run(
                    self.command(script, library.parent),
                    "compiling the Gazebo plugin (it needs libgazebo-dev)",
                )
        return library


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
        _run([*apt, "update"], "apt-get update")
        _run([*apt, "install", "-y", *missing], "apt-get install")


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
    _run(
        ["mmdebstrap", *options, "bullseye", str(archive), *filter(None, [_mirror()])],
        "setting up Gazebo",
    )
    _run(
        ["tar", "-xf", str(archive), "-C", str(partial), "--no-same-owner", "--exclude=./dev/*"],
        "unpacking Gazebo",
    )
    archive.unlink()
    (partial / "etc/hosts").write_text("127.0.0.1 localhost\n")
    partial.rename(root)


@cache
def classic(set_up: bool = True) -> Classic:
    """The installed Gazebo Classic, or else the sandboxed one, which is set up if allowed."""
    root = None if shutil.which("gzserver") else cache_dir() / "gazebo" / "root"
    if (
        root is not None
        and not root.exists()
        and not (set_up and os.environ.get("SAFEMPC_SANDBOX") != "0")
    ):
        raise SafeMpcError("Gazebo is missing: it is not installed, and its sandbox is not set up")
    _install({"bwrap": "bubblewrap"})
    _run(
        ["bwrap", "--ro-bind", "/", "/", "--unshare-net", "--unshare-pid", "true"],
        "Gazebo needs namespaces, but bubblewrap",
        30,
    )
    if root is not None and not root.exists():
        root.parent.mkdir(parents=True, exist_ok=True)
        with root.with_name("lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not root.exists():
                _set_up(root)
    return Classic(root)


if __name__ == "__main__":
    try:
        classic().plugin()
    except SafeMpcError as failure:
        sys.exit(f"safempc: {failure}")
