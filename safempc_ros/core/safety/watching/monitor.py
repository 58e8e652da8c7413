"""Watches whether measured states stay in the certified tube."""

from collections import deque

# After a breach beta grows by this factor, until a newly validated model arrives.
CAUTION = 1.5
# This many breaches within WINDOW checked steps withdraw trust in the model.
ALARM_BREACHES = 3
WINDOW = 20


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

    def refute(self) -> bool:
        """Withdraw trust on other evidence. True if there was any to withdraw."""
        alarm, self.distrusted = not self.distrusted, True
        return alarm

    def trust(self) -> None:
        """Start afresh with a newly validated model."""
        self._recent.clear()
        self.caution, self.distrusted = 1.0, False
