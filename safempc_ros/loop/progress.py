"""Follows a run by its `Status` messages, for the console. No ROS is needed."""

from collections.abc import Callable
from typing import Any

from ..core.safety.controller import STOP
from ..core.safety.system import System
from .episode import Episode, EpisodeCutter, episode_line
from .schedule import HOLDING


class Progress:
    """Says a line per episode, and knows when the run is over.

    Attributes:
        episodes: With `keep`, each episode's document. Without, nothing grows with the run.
    """

    def __init__(self, system: System, say: Callable[[str], None], keep: bool = False) -> None:
        self._system, self._cutter, self._say = system, EpisodeCutter(system), say
        self.episodes: list[dict[str, Any]] = []
        self._keep, self._count, self._within = keep, 0, 0
        #: Whether all episodes are done, and why the stop command was sent, if it was.
        self.done, self.stopped, self._number = False, "", 0

    @property
    def between(self) -> int:
        """Violations while no episode was running."""
        return self._cutter.violations_between

    @property
    def violations(self) -> int:
        """Those in the episodes that have ended, and between them."""
        return self._within + self.between

    def add(self, status: Any) -> None:
        """Take one status."""
        self._report(self._cutter.add(status))
        self._number = status.episode
        if status.mode == STOP:
            self.stopped = self.stopped or status.reason
        elif status.phase == HOLDING and not self.done:
            self.done = True
            if self._count:
                self._say(f"done: {self._count} episodes, {self.violations} violations")
            else:
                self._say(
                    f"the store already holds {status.episode} episodes; ask for more with "
                    "--episodes or task.episodes"
                )

    def close(self) -> None:
        """Report the unfinished episode."""
        self._report(self._cutter.close())

    def _report(self, episode: Episode | None) -> None:
        if episode is not None:
            summary = episode.summary(self._system)
            self._count += 1
            self._within += summary["violations"]
            if self._keep:
                self.episodes.append(summary)
            self._say(episode_line(self._number, summary))
