"""The record of one episode, as `sim`, `up` and `replay` report it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.safety.system import System


@dataclass
class Episode:
    """n + 1 states, and for each of n steps its input, mode, reason and time."""

    states: list[Array] = field(default_factory=list)
    goals: list[Array] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    modes: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    solve_ms: list[float] = field(default_factory=list)
    tube_breaches: int = 0

    def add_state(self, state: Array, goal: Array, breach: bool = False) -> None:
        """Add the state of a tick. `breach` concerns the step that led to it."""
        self.tube_breaches += bool(breach and self.states)
        self.states.append(state)
        self.goals.append(goal)

    def add_step(self, applied: Array, mode: str, reason: str, solve_ms: float) -> None:
        """Add what was done in the last state."""
        self.inputs.append(applied)
        self.modes.append(mode)
        self.reasons.append(reason)
        self.solve_ms.append(solve_ms)

    def summary(self, system: System) -> dict[str, Any]:
        """The episode's JSON document."""
        states = np.array(self.states)
        inputs = np.reshape(self.inputs, (-1, system.prior.inputs))
        outside = ~(system.state_constraints.excess(states).max(axis=1) <= 0)
        outside[: len(inputs)] |= (system.input_constraints.excess(inputs) > 0).any(axis=1)
        goals = list(map(system.turns.nearest, self.goals, states))
        return {
            "cost": float(((states - goals) ** 2 @ system.task.cost_weights).sum()),
            "violations": int(outside.sum()),
            "states": states.tolist(),
            "inputs": inputs.tolist(),
            "modes": self.modes,
            "reasons": self.reasons,
            "tube_breaches": self.tube_breaches,
            "solve_ms": self.solve_ms,
        }


def episode_line(number: int, summary: dict[str, Any]) -> str:
    """One line of progress, with the last reason if the controller mostly could not plan."""
    modes = summary["modes"]
    counts = ", ".join(f"{modes.count(mode)} {mode}" for mode in dict.fromkeys(sorted(modes)[::-1]))
    line = (
        f"episode {number}: cost {summary['cost']:.1f}, {summary['violations']} violations, "
        f"{summary['tube_breaches']} tube breaches, {counts}, "
        f"{np.median(summary['solve_ms'] or [0]):.2f} ms a step"
    )
    reasons = [reason for reason in summary["reasons"] if reason]
    return f"{line}\n  {reasons[-1]}" if 2 * len(reasons) > len(modes) else line


class EpisodeCutter:
    """Cuts a stream of `Status` messages, live or recorded, into episodes."""

    def __init__(self, system: System) -> None:
        self._system, self._key = system, (0, 0)
        self.open: Episode | None = None
        #: Measured states outside the constraints while no episode was running.
        self.violations_between = 0

    def add(self, status: Any) -> Episode | None:
        """Take one status, and return the episode that it ends, if any."""
        if not status.mode:
            return None
        state, goal = np.array(status.estimate[: self._system.prior.outputs]), np.array(status.goal)
        key, ended = (status.run, status.episode), None
        if self.open is not None:
            self.open.add_state(
                state,
                goal if status.phase == "episode" else self.open.goals[-1],
                status.tube_norm > 1,
            )
            if status.phase != "episode" or key != self._key:
                ended, self.open = self.open, None
        if status.phase == "episode":
            if self.open is None:
                self.open, self._key = Episode(), key
                self.open.add_state(state, goal)
            self.open.add_step(np.array(status.input), status.mode, status.reason, status.solve_ms)
        elif ended is None and len(status.measured):
            self.violations_between += not self._system.state_constraints.contains(state)
        return ended

    def close(self) -> Episode | None:
        """The unfinished episode, without its last step, whose outcome is unknown."""
        episode, self.open = self.open, None
        if episode is None or len(episode.inputs) < 2:
            return None
        for steps in (episode.inputs, episode.modes, episode.reasons, episode.solve_ms):
            steps.pop()
        return episode
