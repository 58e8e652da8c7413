"""Sums up the controller's health once a second."""

from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from ...core.safety.controller import BACKUP, STOP, Controller
from ..common.endpoints import Endpoints, message, stamped


class Diagnostics:
    """Collects each tick's status, and publishes `/diagnostics`."""

    def __init__(self, endpoints: Endpoints, controller: Controller) -> None:
        self._endpoints, self._controller = endpoints, controller
        self._publisher = endpoints.publisher("/diagnostics")
        self._recent: list[Any] = []
        self.missed_deadlines = self.late_commands = 0

    def add(self, status: Any) -> None:
        """Note one tick."""
        self._recent.append(status)
        self.missed_deadlines += status.solver_missed
        if status.lateness_ms > 1e3 * self._controller.system.timing.jitter:
            self.late_commands += 1

    def publish(self, idle: str, trouble: str, extra: dict[str, object]) -> None:
        """`idle` says why there are no ticks, if so. `trouble` raises the level to a warning."""
        recent, self._recent = self._recent, []
        monitor, model, system = (
            self._controller.monitor,
            self._controller.model,
            self._controller.system,
        )
        level, text, values = (
            DiagnosticStatus.WARN,
            idle or "no tick in the last second",
            dict[str, object](),
        )
        if recent and not idle:
            last, late = recent[-1], max(status.lateness_ms for status in recent)
            concerns = [
                last.reason
                if last.mode in (BACKUP, STOP) and not (last.hold and last.mode == BACKUP)
                else "",
                "a state left the certified tube" if monitor.caution > 1 else "",
                f"a command left {late:.1f} ms after its tick"
                if late > 1e3 * system.timing.jitter
                else "",
                "the solver missed a deadline"
                if any(status.solver_missed for status in recent)
                else "",
                trouble,
            ]
            text = "; ".join(filter(None, concerns))
            level = DiagnosticStatus.WARN if text else DiagnosticStatus.OK
            if last.mode == STOP or monitor.distrusted:
                level = DiagnosticStatus.ERROR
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
        entry = DiagnosticStatus(
            level=level,
            name=f"{self._endpoints.node.get_fully_qualified_name()}: control",
            message=text or "OK",
            hardware_id=system.name,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        self._publisher.publish(
            stamped(message("/diagnostics", status=[entry]), self._endpoints.now())
        )
