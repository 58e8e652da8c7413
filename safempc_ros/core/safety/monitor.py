"""Watches whether measured states stay in the certified tube."""

from collections import deque

# After a breach beta grows by this factor, until a newly validated model arrives.
CAUTION = 1.5
# This many breaches within WINDOW checked steps withdraw trust in the model.
ALARM_BREACHES = 3
WINDOW = 20
# Steps under the backup policy before each attempt to validate a new model.
RECOVERY_STEPS = 30


class Monitor:
    """Counts breaches, and turns them into caution and then into distrust."""

    def __init__(self) -> None:
        self.checked = self.breaches = 0
        self._recent: deque[bool] = deque(maxlen=WINDOW)
        self.caution, self.distrusted = 1.0, False

    def record(self, breach: bool) -> bool:
        """Note one checked step. True if it is the one that withdraws trust."""
        self.checked += 1
        self.breaches += breach
        self._recent.append(breach)
        if breach:
            self.caution = CAUTION
        alarm = not self.distrusted and sum(self._recent) >= ALARM_BREACHES
        self.distrusted |= alarm
        return alarm

    def trust(self) -> None:
        """Start afresh with a newly validated model."""
        self._recent.clear()
        self.caution, self.distrusted = 1.0, False


class Cadence:
    """Says when learning is due within an episode. Ask `update_due` once per transition."""

    def __init__(self, update_every: int) -> None:
        self._update_every, self._since_update, self._distrusted_for = update_every, 0, 0
        #: Whether enough has been seen since trust was withdrawn to validate a new model.
        self.retrain_due = False

    def update_due(self, monitor: Monitor) -> bool:
        """Count a transition. True if the posterior should be updated now."""
        self._since_update += 1
        self._distrusted_for = self._distrusted_for + 1 if monitor.distrusted else 0
        self.retrain_due = monitor.distrusted and self._distrusted_for % RECOVERY_STEPS == 0
        if monitor.distrusted or not 0 < self._update_every <= self._since_update:
            return False
        self._since_update = 0
        return True
