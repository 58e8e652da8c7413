"""Watches whether measured states stay in the certified tube."""

from collections import deque

# After a breach beta grows by this factor, until a newly validated model arrives.
CAUTION = 1.5
# This many breaches within WINDOW checked steps withdraw trust in the model.
ALARM_BREACHES = 3
WINDOW = 20
#: What withdraws it, and how every reason for such a wait ends.
BREACHES, LASTING_FORCE = "repeated tube breaches", "a lasting force that the plant file lacks"
WAITING = "waiting for a validated model"


class Monitor:
    """Counts breaches, and turns them into caution and then into distrust.

    Attributes:
        cause: What withdrew trust in the model. Empty while it is trusted.
    """

    def __init__(self) -> None:
        self.checked = self.breaches = 0
        self._recent: deque[bool] = deque(maxlen=WINDOW)
        self.caution, self.cause = 1.0, ""

    @property
    def distrusted(self) -> bool:
        """Whether no plan may be made with the model."""
        return bool(self.cause)

    @property
    def reason(self) -> str:
        """Why not. Empty if one may."""
        return self.cause and f"{self.cause}: {WAITING}"

    def record(self, breach: bool) -> bool:
        """Note one checked step. True if it is the one that withdraws trust."""
        self.checked += 1
        self.breaches += breach
        self._recent.append(breach)
        if breach:
            self.caution = CAUTION
        return sum(self._recent) >= ALARM_BREACHES and self.distrust(BREACHES)

    def distrust(self, cause: str) -> bool:
        """Withdraw trust. True if there was any to withdraw."""
        alarm, self.cause = not self.cause, self.cause or cause
        return alarm

    def trust(self) -> None:
        """Start afresh with a newly validated model."""
        self._recent.clear()
        self.caution, self.cause = 1.0, ""
