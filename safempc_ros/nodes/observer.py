"""Follows a running graph for `safempc up`."""

from typing import Any

from ..core.safety.controller import STOP
from ..core.safety.system import System
from ..loop.episode import Episode, EpisodeCutter, episode_line
from ..loop.schedule import HOLDING
from .probe import Probe


class Observer(Probe):
    """Prints a line per episode, and says when the run is over."""

    def __init__(self, system: System, namespace: str) -> None:
        super().__init__(namespace)
        self._system, self._cutter = system, EpisodeCutter(system)
        self._name = "/".join(["", *filter(None, namespace.split("/")), "controller: control"])
        self._inactive_reports = 0
        self.listen("/diagnostics", self._on_diagnostics)
        self.listen("status", self._on_status)
        self.episodes: list[dict[str, Any]] = []
        self.heard = False
        self.finished, self.failure, self._number = False, "", 0

    @property
    def between(self) -> int:
        """Violations while no episode was running."""
        return self._cutter.violations_between

    def _on_diagnostics(self, report: Any) -> None:
        own = [entry for entry in report.status if entry.name == self._name]
        self._inactive_reports += any(entry.message.startswith("inactive") for entry in own)
        # One such report may be from before the activation.
        if self.heard and self._inactive_reports > 1 and not self.finished:
            self.finished, self.failure = True, "the controller is no longer active; see its log"

    def _on_status(self, status: Any) -> None:
        self.heard, self._inactive_reports = True, 0
        if self.finished:
            return
        self._report(self._cutter.add(status))
        self._number = status.episode
        if status.mode == STOP:
            self.failure = f"the controller sent the stop command: {status.reason}"
        if status.phase == HOLDING and not self.episodes and not self.finished:
            print(
                f"the store already holds {status.episode} episodes; ask for more with --episodes"
            )
        self.finished = self.finished or status.phase == HOLDING or status.mode == STOP

    def _report(self, episode: Episode | None) -> None:
        if episode is not None:
            self.episodes.append(episode.summary(self._system))
            print(episode_line(self._number, self.episodes[-1]), flush=True)

    def __exit__(self, *error: object) -> None:
        self._report(self._cutter.close())
        super().__exit__(*error)
