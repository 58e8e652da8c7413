"""Finds Gazebo Harmonic, or sets up conda-forge's in the cache."""

import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..errors import SafeMpcError
from .sandbox import NAMESPACES, Gazebo, home, locked, may_download, namespace_failure

HOW_TO_GET = (
    "to get Gazebo Harmonic, install ros-jazzy-gz-sim-vendor and source ROS, or install "
    "micromamba, mamba or conda, with which the next run sets it up"
)
# It tells the `gz` command where Harmonic is, and changes with each of its releases.
_MARK = "share/gz/sim8.yaml"
_HEADERS = "sim8 common5 math7 msgs10 plugin2 sdformat14 transport13 utils2"
_LIBRARIES = "-lgz-sim8 -lgz-common5 -lsdformat14"


@dataclass(frozen=True)
class Harmonic(Gazebo):
    """The Harmonic that is installed under `prefix`."""

    prefix: Path

    name = "harmonic"
    step = 200_000  # Its integrator is of first order: at 0.5 ms the cart-pole is 1% off in 1 s.
    server = "exec gz sim --force-version 8 -s -r -v 2 world.sdf"
    viewer = "exec gz sim --force-version 8 -g"

    @property
    def _is_conda(self) -> bool:
        return (self.prefix / "conda-meta").is_dir()

    def _program(self, name: str) -> str | None:
        return shutil.which(name) or shutil.which(name, path=self.prefix / "bin")

    @cached_property
    def no_namespace(self) -> str:
        """Why it cannot have a network namespace of its own, or nothing."""
        bwrap = self._program("bwrap")
        return namespace_failure(bwrap) if bwrap else "bubblewrap is not installed"

    def command(self, script: str, folder: Path) -> list[str]:
        bwrap = [str(self._program("bwrap")), "--dev-bind", "/", "/", *NAMESPACES]
        return [*([] if self.no_namespace else bwrap), "/bin/sh", "-c", script]

    def environment(self, folder: Path) -> dict[str, str]:
        variables = dict(os.environ)
        if self._is_conda:
            # It is complete in itself, and must not load the libraries of a sourced ROS.
            foreign = "GZ_", "LD_LIBRARY_PATH", "PYTHON", "QT_PLUGIN", "RUBY", "GEM_"
            variables = {
                name: value
                for name, value in variables.items()
                if not name.startswith(foreign) or name == "GZ_SIM_RESOURCE_PATH"
            } | {
                "PATH": f"{self.prefix}/bin:{os.environ['PATH']}",
                "OGRE_RESOURCE_PATH": f"{self.prefix}/lib/OGRE",
                "OGRE2_RESOURCE_PATH": f"{self.prefix}/lib/OGRE-Next",
            }
        elif sys.prefix != sys.base_prefix:  # ROS wheels bring libraries of their own.
            paths = variables.get("LD_LIBRARY_PATH", "").split(":")
            kept = [path for path in paths if path and not path.startswith(sys.prefix)]
            variables["LD_LIBRARY_PATH"] = ":".join(kept)
        variables.setdefault("XAUTHORITY", str(Path.home() / ".Xauthority"))
        own = {"HOME": str(folder), "GZ_SIM_SYSTEM_PLUGIN_PATH": str(folder)}
        if plugins := variables.get("GZ_SIM_SYSTEM_PLUGIN_PATH"):
            own["GZ_SIM_SYSTEM_PLUGIN_PATH"] += f":{plugins}"
        return variables | own | on_loopback(folder)

    def compiler(self, arguments: str) -> str:
        # ROS gives each of Gazebo's libraries a prefix of its own, side by side.
        vendored = self.prefix.name.endswith("_vendor")
        prefixes = sorted(self.prefix.parent.glob("*_vendor")) if vendored else [self.prefix]
        flags = []
        for prefix in prefixes:
            folders = [prefix / "include/gz" / name for name in _HEADERS.split()]
            flags += [f"-I{each}" for each in (*folders, prefix / "include") if each.is_dir()]
            flags.append(f"-L{prefix}/lib")
        return f"g++ {arguments} {shlex.join(flags)} {_LIBRARIES}"

    def version(self) -> str:
        return f"{self.prefix} {(self.prefix / _MARK).read_text()}"


def on_loopback(folder: Path) -> dict[str, str]:
    """The variables that bind Gazebo's transport to loopback, apart from any other Gazebo."""
    return {"GZ_IP": "127.0.0.1", "GZ_RELAY": "", "GZ_PARTITION": folder.name}


def installed() -> Harmonic | None:
    """The Harmonic that the `gz` command runs, if there is one."""
    if not (program := shutil.which("gz")):
        return None
    folders = filter(None, os.environ.get("GZ_CONFIG_PATH", "").split(":"))
    prefixes = [Path(each).resolve().parent.parent for each in (*folders, program)]
    return next((Harmonic(each) for each in prefixes if (each / _MARK).exists()), None)


def _conda() -> str | None:
    # These are often shell functions, and then a variable names the program.
    names = "micromamba", "mamba", os.getenv("MAMBA_EXE"), "conda", os.getenv("CONDA_EXE")
    return next((path for name in names if name and (path := shutil.which(name))), None)


def _set_up(conda: str, prefix: Path) -> None:
    print(
        f"safempc: setting up Gazebo Harmonic from conda-forge in {prefix}: "
        "about 3 GB on disk, a few minutes, once",
        file=sys.stderr,
    )
    shutil.rmtree(prefix, ignore_errors=True)  # What an interrupted set-up left.
    tools = {"bwrap": "bubblewrap", "g++": "gxx"}
    packages = ["gz-sim8", *(name for tool, name in tools.items() if not shutil.which(tool))]
    options = "--yes", "--prefix", str(prefix), "--override-channels", "--channel", "conda-forge"
    status = subprocess.call(
        [conda, "create", *options, *packages],
        stdin=subprocess.DEVNULL,
        stdout=2,
        env={name: value for name, value in os.environ.items() if name != "LD_LIBRARY_PATH"},
    )
    if status or not (prefix / _MARK).exists():
        raise SafeMpcError(
            f"setting up Gazebo Harmonic failed: {conda} ended with status {status}, for the "
            "reason above. Run this again, or use --sim gazebo-classic"
        )


def harmonic(set_up: bool = True) -> Harmonic | None:
    """The installed Harmonic, or else the one in the cache, which is set up if that can be done."""
    if found := installed():
        return found
    # A conda environment cannot be moved into place, so a last file says that it is whole.
    prefix = home().absolute() / "harmonic"
    ready = prefix / "ready"
    if not ready.exists() and set_up and may_download() and (conda := _conda()):
        with locked("harmonic"):
            if not ready.exists():
                _set_up(conda, prefix)
                ready.touch()
    return Harmonic(prefix) if ready.exists() else None
