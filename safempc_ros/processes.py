"""Settings of the current process."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_SET_PARENT_DEATH_SIGNAL = 1
# Looked up here, since that is not safe between fork and exec.
_PRCTL = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

# Seconds for which one Python thread may keep another waiting, in a process with deadlines.
SWITCH_INTERVAL = 1e-4


def pin_threads() -> None:
    """Keep BLAS on one thread, which is faster at these sizes. Call it before NumPy loads."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"


def end_with_parent(signal_number: int) -> None:
    """Have the kernel send a signal when the parent ends, even if it was killed."""
    if _PRCTL:
        _PRCTL(_SET_PARENT_DEATH_SIGNAL, signal_number)


def make_real_time(process: int, priority: int, cpus: set[int]) -> None:
    """Give a process (0 for this thread) a FIFO priority and processors, where either is set."""
    if cpus:
        os.sched_setaffinity(process, cpus)
    if priority:
        os.sched_setscheduler(
            process, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority)
        )


def hurry_receivers(priority: int) -> None:
    """Give Fast DDS's receiving threads a FIFO priority. Every message waits for one of them."""
    for thread in Path("/proc/self/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if (thread / "comm").read_text().startswith(("dds.udp", "dds.shm")):
                make_real_time(int(thread.name), priority, set())
