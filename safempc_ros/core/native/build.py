"""Compiles C for this processor on first use, and keeps the result in the cache."""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from ...files import atomic_path, cache_dir

# No fast-math: NaN and infinity must reach the certifier. The two -fno flags drop only errno
# and floating-point traps, which would keep the loops from being vectorised.
FLAGS = ("-O3", "-fPIC", "-shared", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
_SOURCES = (
    "model/posterior.c",
    "planning/planning.c",
    "safety/eigenvalues.c",
    "planning/active_set.c",
    "planning/descent.c",
)
_TUNINGS = (
    ("-march=native", "-mprefer-vector-width=512"),
    ("-march=native",),
    ("-mcpu=native",),
    (),
)


def _processor() -> str:
    """Tells processors apart, so that a home folder shared between machines stays valid."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = {line for line in lines if line.startswith(("flags", "Features", "isa", "CPU part"))}
    return platform.machine() + "".join(sorted(features))


def _compile(source: str, target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with atomic_path(target) as partial:
        for tuning in _TUNINGS:
            command = [*compiler, *FLAGS, *tuning, "-x", "c", "-", "-o", str(partial), "-lm"]
            done = subprocess.run(
                command, input=source, text=True, capture_output=True, timeout=300
            )
            if done.returncode == 0:
                return
        raise OSError(done.stderr.strip()[-300:] or "the compiler failed")


def load(source: str) -> ctypes.CDLL | None:
    """The library of a C source, or None with a warning if it cannot be built."""
    if os.environ.get("SAFEMPC_NATIVE") == "0":
        return None
    recipe = source, FLAGS, os.environ.get("CC"), _processor()
    name = hashlib.sha256(str(recipe).encode()).hexdigest()[:24] + ".so"
    cached = cache_dir() / "native" / name
    try:
        try:
            if not cached.exists():
                _compile(source, cached)
            return ctypes.CDLL(str(cached))
        except OSError:
            # The cache may be read-only, full or damaged.
            with tempfile.TemporaryDirectory() as folder:
                _compile(source, Path(folder, name))
                return ctypes.CDLL(str(Path(folder, name)))
    except (OSError, subprocess.TimeoutExpired) as error:
        logging.getLogger("safempc").warning(
            "no compiled kernel (%s): using NumPy, which is much slower. Install a C compiler.",
            error,
        )
        return None


@cache
def kernel() -> ctypes.CDLL | None:
    """The library with the Gaussian process, the eigenvalues and the solver."""
    core = Path(__file__).parent.parent
    return load("\n".join((core / name).read_text() for name in _SOURCES))
