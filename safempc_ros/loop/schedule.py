"""Which phase of the paper's Algorithm 2 a run is in. No ROS is needed."""

from ..core.arrays import Array
from ..core.safety.controller import BACKUP, STOP, Decision
from ..core.safety.system import System, Task
from .handover import can_rest

SAMPLES, EPISODE, LEARNING, RESETTING = "samples", "episode", "learning", "resetting"
RETURNING, HOLDING, STOPPING = "returning", "holding", "stopping"
_HOLDS = {SAMPLES: "collecting first samples", STOPPING: "stopping"}


class Schedule:
    """Episodes, with learning and a way to the start between them, and then holding the goal.

    Args:
        task: The task.
        done: Episodes that earlier runs finished.
        resets: Whether a simulator is reset. Otherwise the plant is driven back.
        has_model: Whether first samples under the backup policy can be skipped.
    """

    def __init__(self, task: Task, done: int, resets: bool, has_model: bool) -> None:
        self._task, self.done, self.resets = task, done, resets
        self._needs_samples = task.backup_steps > 0 and not has_model
        self.episode, self.phase, self.step = done + 1, RESETTING, 0
        if not resets or self.finished:
            self.begin()

    @property
    def finished(self) -> bool:
        """Whether all episodes are done."""
        return self.done >= self._task.episodes

    @property
    def _homeward(self) -> bool:
        driving = not (self.resets or self.finished or self._task.objective == "filter")
        return driving and self.phase in (LEARNING, RETURNING)

    @property
    def hold(self) -> str:
        """Why this phase makes no plans. Empty if it does."""
        return _HOLDS.get(self.phase, "")

    @property
    def detour(self) -> str:
        """Why the plant cannot go where its user wants now. Empty if it can."""
        free = self.phase in (EPISODE, HOLDING) or (self.phase == LEARNING and self.finished)
        return "" if free else f"the controller is in the phase '{self.phase}' of its episodes"

    @property
    def closing(self) -> bool:
        """Whether this tick ends the last period before learning."""
        return self.phase == LEARNING and self.step == 0

    @property
    def idling(self) -> bool:
        """Whether a simulator only waits for its reset, for a time that depends on the machine."""
        return self.resets and self.phase in (LEARNING, RESETTING) and not self.closing

    def goal(self, wanted: Array) -> Array:
        """Where to go now."""
        return self._task.start if self._homeward else wanted

    def enter(self, phase: str) -> None:
        """Switch phase."""
        self.phase, self.step = phase, 0

    def begin(self) -> None:
        """The plant is at the start."""
        self.episode = min(self.done + 1, max(self.done, self._task.episodes))
        self.enter(HOLDING if self.finished else SAMPLES if self._needs_samples else EPISODE)

    def learned(self) -> None:
        """The learner has answered, or was given up on."""
        if self._homeward:
            self.enter(RETURNING)
        elif self.resets and not self.finished:
            self.enter(RESETTING)
        else:
            self.begin()

    def advance(self, state: Array) -> None:
        """Count one step."""
        self.step += 1
        task = self._task
        if self.phase == SAMPLES and self.step >= task.backup_steps:
            self._needs_samples = False
            self.enter(LEARNING)
        elif self.phase == EPISODE and self.step >= task.steps:
            self.done += 1
            self.enter(LEARNING)
        elif self.phase == RETURNING and (task.at_start(state) or self.step >= task.return_steps):
            self.begin()


def may_hand_over(system: System, decision: Decision) -> bool:
    """Whether the backup policy alone keeps the plant safe from here."""
    return decision.mode == BACKUP and can_rest(system, decision)


def may_stop(system: System, decision: Decision) -> bool:
    """Whether the plant is in the safe set and so slow that letting go does the least harm."""
    n = system.prior.outputs
    near = abs(decision.start.state[:n] - decision.rest[:n]) <= system.task.start_tolerance
    # The guard does not know the safe sets of models.
    arrived = decision.mode == BACKUP and near.all()
    return bool(
        decision.mode == STOP or arrived or (near[1::2].all() and may_hand_over(system, decision))
    )
