"""What it takes to make one stream of states from a topic's publishers. No ROS is needed.

Times are in nanoseconds.
"""

import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np

from ...plants.joints import JointMap

# A smaller offset cannot be told from the time that a message travels.
_LEAST_OFFSET = 10**6
_OFFSET_SAMPLES = 15
# A rival that has been silent for this long is gone.
_RIVAL_MEMORY = 2 * 10**9
# How many readings a fast joint may get ahead of the slowest one.
_HISTORY = 64


class DriverClock:
    """Orders one driver's stamps, and measures how far they are ahead of their arrival."""

    def __init__(self) -> None:
        self.last, self.ahead = -1, 0
        self._offsets: deque[int] = deque(maxlen=_OFFSET_SAMPLES)

    def measure(self, stamp: int, arrived: int) -> None:
        """The offset changes in steps, so that the gaps between stamps stay exact."""
        self._offsets.append(stamp - arrived)
        offset = max(statistics.median_low(self._offsets), 0)
        if abs(offset - self.ahead) > _LEAST_OFFSET:
            self.ahead = offset


class Rivalry:
    """Tells whether two publishers report one joint.

    rclpy does not say who sent a message, but each publisher numbers its own upwards. The numbers
    drop once when a driver restarts, and again and again when two take turns.
    """

    def __init__(self, patience: float) -> None:
        self._patience, self._number, self._heard_at = patience, 0, 0
        self._refusing, self._drops = False, deque[int](maxlen=2)

    def admits(self, number: int, now: int) -> bool:
        """Whether a message continues the stream that is followed, or that has fallen silent."""
        dropped = number <= self._number
        if dropped and not self._refusing:
            self._drops.append(now)
        self._refusing = dropped and now - self._heard_at <= self._patience
        if not self._refusing:
            self._number, self._heard_at = number, now
        return not self._refusing

    @property
    def contested(self) -> bool:
        """Whether two publishers have been taking turns."""
        return len(self._drops) == 2 and self._heard_at - self._drops[0] < _RIVAL_MEMORY


class JointMerger:
    """Puts together joints that come in separate messages, at the slowest one's latest stamp."""

    def __init__(self, joints: JointMap) -> None:
        self._joints = joints
        self._readings = [deque[tuple[int, float, float]](maxlen=_HISTORY) for _ in joints.names]

    def add(
        self,
        names: Sequence[str],
        positions: Sequence[float],
        velocities: Sequence[float],
        stamp: int,
    ) -> None:
        """Keep a message's readings of this plant's joints."""
        for name, readings in zip(self._joints.names, self._readings, strict=True):
            if name in names:
                k = names.index(name)
                position, velocity = (
                    f[k] if k < len(f) else np.nan for f in (positions, velocities)
                )
                readings.append((stamp, position, velocity))

    def after(self, newest: int) -> tuple[list[float], list[float], int] | None:
        """All positions and velocities with their stamp, if that is later than `newest`."""
        stamp = min(readings[-1][0] if readings else -1 for readings in self._readings)
        if stamp <= newest or any(readings[0][0] > stamp for readings in self._readings):
            return None
        before, after, shares = [], [], []
        for readings in self._readings:
            early = next(each for each in reversed(readings) if each[0] <= stamp)
            late = next(each for each in readings if each[0] >= stamp)
            before.append(early[1:])
            after.append(late[1:])
            shares.append((stamp - early[0]) / max(late[0] - early[0], 1))
        start, end = np.array(before).T, np.array(after).T
        end[0] = self._joints.nearest(end[0], start[0])
        positions, velocities = start + np.array(shares) * (end - start)
        return positions.tolist(), velocities.tolist(), stamp
