"""Follows a running graph: inside `safempc up`, or as a node of a launch."""

import logging
from functools import partial
from typing import Any

from rclpy.node import Node

from ..core.safety.system import System
from ..loop.progress import Progress
from .common.endpoints import Endpoints, drain, run
from .probe import Probe

_READ_INTERVAL = 0.1


class Observer(Probe):
    """Prints the progress, and says when the run is over. With `keep` it keeps each episode."""

    def __init__(self, system: System, namespace: str, keep: bool) -> None:
        super().__init__(namespace)
        self.progress = Progress(system, partial(print, flush=True), keep)
        self._name = "/".join(["", *filter(None, namespace.split("/")), "controller: control"])
        self.heard, self._inactive_reports, self._left_early = False, 0, False
        self.listen("/diagnostics", self._on_diagnostics)
        self.listen("status", self._on_status)

    @property
    def failure(self) -> str:
        """What went wrong, if anything."""
        if self.progress.stopped:
            return f"the controller sent the stop command: {self.progress.stopped}"
        return "the controller is no longer active; see its log" if self._left_early else ""

    def _on_diagnostics(self, report: Any) -> None:
        own = [entry for entry in report.status if entry.name == self._name]
        self._inactive_reports += any(entry.message.startswith("inactive") for entry in own)
        # One such report may be from before the activation.
        self._left_early |= self.heard and self._inactive_reports > 1 and not self.progress.done

    def _on_status(self, status: Any) -> None:
        self.heard, self._inactive_reports = True, 0
        if not self.progress.stopped:
            self.progress.add(status)

    def __exit__(self, *error: object) -> None:
        self.progress.close()
        super().__exit__(*error)


class ObserverNode(Node):
    """Logs the lines that `safempc up` prints."""

    def __init__(self) -> None:
        super().__init__("observer")
        endpoints = self.endpoints = Endpoints(self, "observer")
        progress = Progress(endpoints.plant().system, partial(endpoints.say, level=logging.INFO))
        statuses = endpoints.subscribe(
            "status", lambda status, _: progress.add(status), polled=True
        )
        endpoints.timer(_READ_INTERVAL, lambda: drain(statuses))
        endpoints.on_close(progress.close)


def main() -> int:
    """Run the node."""
    return run(ObserverNode)


if __name__ == "__main__":
    raise SystemExit(main())
