"""Compiles C for this processor on first use, and keeps the result in the cache."""

import contextlib
import ctypes
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca

from ...checksums import read_checked, write_checked
from ...files import cache_dir, one_maker
from .lanes import lane_source
from .runs_source import source_in_lanes

# No fast-math: NaN and infinity must reach the certifier. The -fno flags drop only errno, floating-
# point traps and interposition, which would keep loops from being vectorised and calls from being
# inlined. Without the last flag, GCC 12 takes an address that it has rebased to zero for a null
# pointer, concludes that the function writes nothing, and drops calls to it.
FLAGS = (
    "-O3",
    "-fPIC",
    "-shared",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-semantic-interposition",
    "-fno-delete-null-pointer-checks",
)
_RESTS = ("native/sizes.c", "model/force.c", "safety/fast/backup.c")
_KERNEL = (
    *_RESTS,
    "native/lanes.c",
    "model/posterior.c",
    "safety/fast/tube.c",
    "safety/fast/estimator.c",
    "safety/fast/certifier.c",
    "planning/fast/active_set.c",
    "planning/fast/linearisation.c",
    "planning/fast/descent.c",
    "planning/fast/horizons.c",
)
# Beyond this many operations, optimising a plant's equations fully would take minutes.
_LARGE = 5000
_TUNINGS = (
    ("-march=native", "-mprefer-vector-width=512"),
    ("-march=native",),
    ("-mcpu=native",),
    (),
)


@cache
def _processor() -> str:
    """Tells processors apart, so that a home folder shared between machines stays valid."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = {line for line in lines if line.startswith(("flags", "Features", "isa", "CPU part"))}
    return platform.machine() + "".join(sorted(features))


def _compile(source: str, target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    for tuning in _TUNINGS:
        command = [*compiler, *FLAGS, *tuning, "-x", "c", "-", "-o", str(target), "-lm"]
        done = subprocess.run(command, input=source.encode(), capture_output=True, timeout=300)
        if done.returncode == 0:
            return
    raise OSError(done.stderr.decode(errors="replace").strip()[-300:] or "the compiler failed")


_loaded: dict[str, ctypes.CDLL | None] = {}


def load(identity: str, source: Callable[[], str]) -> ctypes.CDLL | None:
    """A library, or None with a warning if it cannot be built. `identity` determines `source()`."""
    if os.environ.get("SAFEMPC_NATIVE") == "0":
        return None
    recipe = identity, FLAGS, os.environ.get("CC"), _processor()
    name = hashlib.sha256(str(recipe).encode()).hexdigest()[:24] + ".so"
    if name not in _loaded:
        with one_maker(cached := cache_dir() / "native" / name):
            _loaded[name] = _build(cached, source)
    return _loaded[name]


def _build(cached: Path, source: Callable[[], str]) -> ctypes.CDLL | None:
    try:
        # Loading a library that was cut short kills the process.
        if read_checked(cached) is not None:
            with contextlib.suppress(OSError):
                return ctypes.CDLL(str(cached))
        with tempfile.TemporaryDirectory() as folder:
            built = Path(folder, cached.name)
            _compile(source(), built)
            with contextlib.suppress(OSError):  # The cache may be read-only or full.
                write_checked(cached, built.read_bytes())
                return ctypes.CDLL(str(cached))
            return ctypes.CDLL(str(built))
    except (OSError, subprocess.TimeoutExpired) as error:
        if None not in _loaded.values():
            logging.getLogger("safempc").warning(
                "no compiled kernel (%s): using NumPy, which is much slower. Install a C compiler.",
                error,
            )
        return None


@cache
def _text(name: str) -> str:
    return (Path(__file__).parent.parent / name).read_text()


def _sources(sizes: Mapping[str, int], *names: str) -> str:
    constants = [f"#define {name} {int(value)}" for name, value in sizes.items()]
    return "\n".join([*constants, *map(_text, ("native/algebra.c", *names))])


def has_compiler() -> bool:
    """Whether anything can be compiled."""
    return load("empty", lambda: "int empty;") is not None


def kernel(sizes: Mapping[str, int]) -> ctypes.CDLL | None:
    """The tube, the estimator, the backup policy and the solver, for constant sizes."""
    source = _sources(sizes, *_KERNEL)
    return load(source, lambda: source)


def rests_library(sizes: Mapping[str, int]) -> ctypes.CDLL | None:
    """The rest points alone, which need fewer sizes."""
    source = _sources(sizes, *_RESTS)
    return load(source, lambda: source)


def runs_library(rate: Any, sizes: Mapping[str, int]) -> ctypes.CDLL | None:
    """`runs.c` around the `Expression` of a plant's equations."""
    before, after = _sources(sizes, *_RESTS, "native/lanes.c"), _text("safety/fast/runs.c")

    def source() -> str:
        generated = source_in_lanes(rate.arguments, rate.steps, rate.results)
        return "\n".join(
            [before, _quickly(generated) if len(rate.steps) > _LARGE // 4 else generated, after]
        )

    return load(repr(rate) + before + after, source)


def _quickly(generated: str) -> str:
    """With less optimisation."""
    pragmas = "push_options", 'optimize("O1")', "pop_options"
    return "#pragma GCC {}\n#pragma GCC {}\n{code}\n#pragma GCC {}".format(*pragmas, code=generated)


def _with_unused_parameters(generated: str) -> str:
    """Generated functions have a fixed signature, and need not use all of it."""
    return (
        '#pragma GCC diagnostic push\n#pragma GCC diagnostic ignored "-Wunused-parameter"\n'
        f"{generated}\n#pragma GCC diagnostic pop"
    )


def casadi_source(functions: Sequence[ca.Function]) -> str:
    """The C that CasADi generates for some functions."""
    generator = ca.CodeGenerator("equations.c")
    for function in functions:
        generator.add(function)
    return _with_unused_parameters(generator.dump())


def equations_library(
    identity: str, functions: Callable[[], Sequence[ca.Function]], sizes: Mapping[str, int]
) -> ctypes.CDLL | None:
    """`dynamics.c` around a plant's `equations` and `derivatives`."""
    fixed = _sources(sizes, "model/dynamics.c")

    def source() -> str:
        large = max(function.n_instructions() for function in functions()) > _LARGE
        generated = lane_source(functions()[0]) if large else None
        generated = _with_unused_parameters(generated) if generated else casadi_source(functions())
        generated = _quickly(generated) if large else generated
        work = max(1, *(function.sz_w() for function in functions()))
        return f"{generated}\n#define WORK {work}\n{fixed}"

    return load(identity + fixed, source)
