"""The benchmark over ROS: the pendulum at high rates, beside an empty node."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...bringup.graph import Options, Process, describe
from ...bringup.supervisor import Supervisor, isolate
from ...core.safety.controller import PLANNED, STOP
from ...errors import SafeMpcError
from ...nodes.common.messages import require_messages
from ...plants.loader import load_plant
from ...processes import make_real_time

RATES = (100, 200, 250, 500, 1000)
# Where real-time scheduling is not allowed, the nodes warn and go on without it.
PRIORITY = 50
FRESH_SHARE = 0.99
_START_TIMEOUT = 60.0
_SOAK_RATE, _SOAK_SECONDS = 50, 3600


def _pendulum(rate: int, scratch: str, lockstep: bool = False) -> list[Process]:
    """It swings between two goals, and the learner retrains after every two seconds.

    In lockstep, where the plant waits for it, that is every minute.
    """
    overrides = (
        f"period={1 / rate};learning.update_every=0;task.objective=quadratic;task.goal=[0.15, 0];"
        "task.weights=[1, 0.1];task.input_weights=[0.01];task.episodes=100000;"
        f"task.steps={(60 if lockstep else 2) * rate};"
        "task.backup_steps=0;planner.safety_horizon=2"
    )
    options = Options(
        "pendulum",
        overrides,
        store=scratch,
        drive_back=True,
        lockstep=lockstep,
        priority=0 if lockstep else PRIORITY,
    )
    return describe(options, Path(scratch), listeners=1)


def _spin(probe: Any, graph: Supervisor, done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        if graph.interrupted:
            raise KeyboardInterrupt
        if graph.failure():
            raise SafeMpcError(graph.failed)
        probe.spin()


def _percentiles(name: str, values: Any) -> dict[str, float]:
    return {
        f"{name}_ms_median": float(np.median(values)),
        f"{name}_ms_p99": float(np.percentile(values, 99)),
    }


def _megabytes(graph: Supervisor) -> float:
    """The memory of the controller, its solver and its inbox."""
    own = graph.process_id("controller")
    family = own, *Path(f"/proc/{own}/task/{own}/children").read_text().split()
    return (
        sum(int(Path(f"/proc/{each}/statm").read_text().split()[1]) for each in family) * 4096 / 1e6
    )


def _processor_times() -> Any:
    """Ticks of all processors by kind. The last is the time that a hypervisor took away."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], dtype=float)


def controller_at(rate: int, ticks: int, lockstep: bool = False) -> dict[str, Any]:
    """Run the whole graph for some ticks. A tick that was skipped has no fresh plan either."""
    from ...nodes.probe import Probe

    rows, stamps, stopped = list[tuple[float, ...]](), list[float](), list[bool]()

    def keep(status: Any) -> None:
        stamps.append(status.header.stamp.sec + status.header.stamp.nanosec / 1e9)
        stopped.extend([True] if status.mode == STOP else [])
        latency = 1e3 * status.age + status.lateness_ms if status.measured else np.nan
        rows.append(
            (
                status.mode == PLANNED,
                status.tick_delay_ms,
                latency,
                status.solve_ms,
                status.model_version,
            )
        )

    with (
        tempfile.TemporaryDirectory() as scratch,
        Probe() as probe,
        Supervisor(_pendulum(rate, scratch, lockstep)) as graph,
    ):
        probe.listen("status", keep)
        _spin(probe, graph, lambda: bool(rows), _START_TIMEOUT)
        _spin(probe, graph, lambda: len(rows) > ticks // 10, _START_TIMEOUT + ticks / 100)
        before = _processor_times()
        early = _megabytes(graph)
        # In real time, ticks that have not come by then never will.
        patience = _START_TIMEOUT + ticks / 20 if lockstep else ticks / rate + 1
        _spin(probe, graph, lambda: len(rows) >= ticks or bool(stopped), patience)
        spent = _processor_times() - before
        late = _megabytes(graph)
    if not rows:
        raise SafeMpcError(f"the controller did not start at {rate} Hz")
    planned, delay, latency, solve, version = np.array(rows).T
    expected = max(round((stamps[-1] - stamps[0]) * rate) + 1, ticks)
    return {
        "rate_hz": rate,
        "ticks": expected,
        "fresh_plans": float(planned.sum() / expected),
        "stolen": float(spent[-1] / max(spent.sum(), 1)),
        "models": int(version.max()),
        **_percentiles("jitter", delay),
        **_percentiles("latency", latency[np.isfinite(latency)]),
        **_percentiles("solve", solve),
        "solve_ms_early": float(np.median(np.array_split(solve, 10)[1])),
        "solve_ms_late": float(np.median(np.array_split(solve, 10)[-1])),
        "megabytes_early": early,
        "megabytes_late": late,
    }


def empty_node_at(rate: int, ticks: int) -> dict[str, Any]:
    """The same timer, subscription and publisher with no work, against the same plant."""
    from ...nodes.probe import Probe

    with tempfile.TemporaryDirectory() as scratch, Probe() as probe:
        plant = [process for process in _pendulum(rate, scratch) if process.name == "plant"]
        with Supervisor(plant) as graph:
            rows = probe.echo(1 / rate)
            _spin(probe, graph, lambda: bool(rows), _START_TIMEOUT)
            with contextlib.suppress(OSError):
                make_real_time(0, PRIORITY, set())
            _spin(probe, graph, lambda: len(rows) >= ticks, _START_TIMEOUT + 2 * ticks / rate)
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    delay, latency = np.array(rows).T
    return {"rate_hz": rate, **_percentiles("jitter", delay), **_percentiles("latency", latency)}


def over_ros(quick: bool) -> dict[str, Any]:
    """500 Hz for a minute, and the other rates for a quarter of that."""
    isolate()
    require_messages()
    from ...nodes.probe import configure_seconds

    load_plant("cartpole")  # So that configuring it finds the safe set in the cache.
    seconds = 4 if quick else 60
    runs = [
        controller_at(rate, rate * (seconds if rate == 500 else seconds // 4))
        for rate in ((500,) if quick else RATES)
    ]
    return {
        "controller": runs,
        "empty_node": empty_node_at(200, 200 * seconds // 2),
        "highest_rate_hz": max(
            (run["rate_hz"] for run in runs if run["fresh_plans"] >= FRESH_SHARE), default=None
        ),
        "configure_s": configure_seconds("cartpole"),
    }


def soak() -> dict[str, Any]:
    """The controller's memory and step time early and late in a simulated hour, in lockstep."""
    isolate()
    require_messages()
    result = controller_at(_SOAK_RATE, _SOAK_RATE * _SOAK_SECONDS, lockstep=True)
    kept = "ticks", "models", "solve_ms_early", "solve_ms_late", "megabytes_early", "megabytes_late"
    return {key: result[key] for key in kept}
