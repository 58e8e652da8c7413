"""Makes `safempc_ros.msg` importable. Outside a colcon workspace, it is built on first use."""

import compileall
import ctypes
import fcntl
import hashlib
import importlib.util
import os
import py_compile
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import safempc_ros

from ...checksums import is_whole, seal_folder
from ...errors import SafeMpcError
from ...files import cache_dir, data_path, write_text

_WHEEL_BUILDER = re.compile(
    r"/opt/python/cp\d+-cp\d+\w*/(include/python[\d.]+|lib/[^\";]*numpy/_?core/include)"
)


def repair_wheels() -> None:
    """Point the ROS wheels' CMake files at this Python, not at the one that built them."""
    for path in Path(sys.prefix, "share").glob("*/cmake/*generator_py*.cmake"):
        text = path.read_text(encoding="utf-8")
        repaired = _WHEEL_BUILDER.sub(
            lambda found: (
                np.get_include() if "numpy" in found[1] else sysconfig.get_path("include")
            ),
            text,
        )
        if repaired != text:
            write_text(path, repaired)


def build_environment() -> dict[str, str]:
    """The environment in which CMake and colcon find ROS, be it sourced or from wheels."""
    environment = dict(os.environ, PATH=f"{Path(sys.prefix, 'bin')}:{os.environ['PATH']}")
    if Path(sys.prefix, "share/ament_cmake").exists():
        repair_wheels()
        for name in ("AMENT_PREFIX_PATH", "CMAKE_PREFIX_PATH"):
            environment[name] = ":".join(filter(None, [os.environ.get(name), sys.prefix]))
    return environment


def _build(prefix: Path) -> None:
    print("safempc: building the ROS messages (under a minute, once)", file=sys.stderr)
    shutil.rmtree(prefix, ignore_errors=True)  # CMake would keep a file that looks new enough.
    environment = build_environment()
    ninja = ["-GNinja"] if shutil.which("ninja", path=environment["PATH"]) else []
    with tempfile.TemporaryDirectory() as build, tempfile.TemporaryDirectory() as source:
        # A copy, since CMake refuses a virtual environment that lies under its source folder.
        for name in ("msg", "srv", "CMakeLists.txt", "package.xml"):
            copy = shutil.copytree if data_path(name).is_dir() else shutil.copyfile
            copy(data_path(name), Path(source, name))
        configure = [
            "-S",
            source,
            "-B",
            build,
            *ninja,
            "-DINTERFACES_ONLY=ON",
            "-DBUILD_TESTING=OFF",
            f"-DCMAKE_INSTALL_PREFIX={prefix}",
            f"-DPython3_EXECUTABLE={sys.executable}",
        ]
        for arguments in (
            configure,
            ["--build", build, "-j", str(os.cpu_count()), "-t", "install"],
        ):
            try:
                subprocess.run(
                    ["cmake", *arguments],
                    env=environment,
                    check=True,
                    timeout=1800,
                    text=True,
                    errors="replace",
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                )
            except (OSError, subprocess.SubprocessError) as error:
                raise SafeMpcError(
                    "building the messages needs CMake, a C++ compiler and Python's headers, and "
                    f"failed:\n{str(getattr(error, 'stdout', None) or error)[-2000:]}"
                ) from None
    # Bytecode of this kind is never written again, so that it can have a checksum too.
    fixed = py_compile.PycInvalidationMode.UNCHECKED_HASH
    compileall.compile_dir(prefix, quiet=2, force=True, invalidation_mode=fixed)
    seal_folder(prefix)


def _preload(libraries: list[Path]) -> None:
    """Load by path what ROS will ask for by name, which saves a restart with LD_LIBRARY_PATH."""
    while libraries:
        failed = []
        for library in libraries:
            try:
                ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
            except OSError as error:
                failed.append(library)
                cause = error
        if len(failed) == len(libraries):
            raise SafeMpcError(f"cannot load the built messages: {cause}")
        libraries = failed


def _require_usable_ros() -> None:
    sourced = os.environ.get("ROS_DISTRO", "")
    if "" < sourced < "jazzy":  # Those ignore the setting that keeps a simulation on loopback.
        raise SafeMpcError(f"ROS 2 {sourced} is sourced, and this needs Jazzy or later")
    try:
        importlib.import_module("rclpy")
    except ImportError as error:
        raise SafeMpcError(
            f"{sys.executable} cannot import rclpy; use the Python that it was built for ({error})"
        ) from None


@cache
def require_messages() -> None:
    """Call this before importing `safempc_ros.msg` or `safempc_ros.srv`."""
    rclpy = importlib.util.find_spec("rclpy")
    if rclpy is None:
        raise SafeMpcError("ROS 2 is missing: source it, or pip install 'safempc_ros[ros]'")
    _require_usable_ros()
    if importlib.util.find_spec("safempc_ros.msg"):
        return
    sources = sorted([*data_path("msg").iterdir(), *data_path("srv").iterdir()])
    identity = f"{rclpy.origin} {sys.version} {np.__version__}".encode()
    digest = hashlib.sha256(identity + b"".join(source.read_bytes() for source in sources))
    prefix = cache_dir() / "messages" / digest.hexdigest()[:24]
    if not is_whole(prefix):
        prefix.parent.mkdir(parents=True, exist_ok=True)
        with prefix.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not is_whole(prefix):
                _build(prefix)
    _preload(sorted(prefix.glob("lib/*.so")))
    safempc_ros.__path__.append(str(next(prefix.glob("**/python*/*-packages/safempc_ros"))))
