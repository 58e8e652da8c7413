"""Sums up the controller's health once a second."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.planning.planner import Controller
from ...core.safety.controller import BACKUP, PLANNED, STOP
from ..common.endpoints import Endpoints
from ..common.health import ERROR, OK, WARN, Health

# Seconds between two lines on late commands, and between two on shadow mode.
_LATE_INTERVAL, _SHADOW_INTERVAL = 10.0, 5.0


class Diagnostics:
    """Collects each tick's status. `details` gives a reason to warn, and more values."""

    def __init__(
        self,
        endpoints: Endpoints,
        controller: Controller,
        details: Callable[[], tuple[str, dict[str, object]]],
    ) -> None:
        self._endpoints, self._controller, self._details = endpoints, controller, details
        self._health = Health(endpoints, "control", controller.system.name)
        self._recent: list[Any] = []
        self._jitter_ms, self._latest_ms = 1e3 * controller.system.timing.jitter, 0.0
        self.missed_deadlines = self.late_commands = self._commands = 0

    def add(self, status: Any) -> None:
        """Note one tick."""
        self._recent.append(status)
        self.missed_deadlines += status.solver_missed
        self._commands += 1
        if status.lateness_ms > self._jitter_ms:
            self.late_commands += 1
            self._latest_ms = max(self._latest_ms, status.lateness_ms)

    def say_lateness(self, topic: str = "") -> None:
        """Log how many commands were late, if any were. With a `topic`, not again too soon."""
        if self.late_commands and not self._endpoints["shadow"]:
            self._endpoints.say(
                f"{self.late_commands} of {self._commands} commands left later than timing.jitter "
                f"({self._jitter_ms:g} ms), the latest {self._latest_ms:.1f} ms after its tick: an "
                "assumption of the guarantee is broken; set priority, or raise timing.jitter",
                topic=topic,
                every=_LATE_INTERVAL,
            )

    def _say_shadow(self, recent: list[Any]) -> None:
        line = "no fresh joint state"
        if recent:
            last, planned = recent[-1], sum(status.mode == PLANNED for status in recent)
            line = (
                f"{planned} of the last {len(recent)} ticks planned; it would send "
                f"{np.round(last.input, 3).tolist()} ({last.reason or last.mode})"
            )
        self._endpoints.say(f"shadow: {line}", logging.INFO, "shadow", _SHADOW_INTERVAL)

    def publish(self, idle: str = "") -> None:
        """`idle` says why there are no ticks, if so."""
        trouble, extra = self._details()
        recent, self._recent = self._recent, []
        monitor, model = self._controller.monitor, self._controller.model
        level, text, values = (
            WARN,
            idle or "no tick in the last second",
            dict[str, object](),
        )
        if self._endpoints["shadow"] and not idle:
            self._say_shadow(recent)
        if any(status.lateness_ms > self._jitter_ms for status in recent):
            self.say_lateness("late")
        if recent and not idle:
            last, late = recent[-1], max(status.lateness_ms for status in recent)
            suspects = last.mode != STOP and any(status.suspect for status in recent)
            concerns = [
                last.reason
                if last.mode in (BACKUP, STOP) and not (last.hold and last.mode == BACKUP)
                else "",
                "a state left the certified tube" if monitor.caution > 1 else "",
                f"a command left {late:.1f} ms after its tick" if late > self._jitter_ms else "",
                "the solver missed a deadline"
                if any(status.solver_missed for status in recent)
                else "",
                "the plant moved as no declared one can" if suspects else "",
                last.obstacle,
                trouble,
            ]
            text = "; ".join(filter(None, concerns))
            level = WARN if text else OK
            if last.mode == STOP or monitor.distrusted:
                level = ERROR
            values = {
                "mode": last.mode,
                "phase": last.phase,
                "episode": last.episode,
                "state age (ms)": f"{1e3 * max(status.age for status in recent):.2f}",
                "solve time (ms)": f"{max(status.solve_ms for status in recent):.2f}",
            }
        values |= {
            "missed deadlines": self.missed_deadlines,
            "late commands": self.late_commands,
            "model version": model.version,
            "calibration": f"{monitor.breaches} breaches in {monitor.checked} steps",
            "held-out coverage": f"{model.coverage:.3f}",
            **extra,
        }
        self._health.publish(level, text or "OK", values)
