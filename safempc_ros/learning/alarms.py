"""Which transitions count after an alarm.

An alarm has one of three causes. The plant has changed, and older data is stale. It was pushed, and
the push must not be learned. Or it met a force that the equations lack, and all data counts.
"""

import numpy as np

from ..core.model.learned import Transitions
from ..core.safety.system import System
from ..core.safety.watching.monitor import WINDOW

# If a push raised an alarm, it is taken to end within so many seconds.
_PUSH_TAIL = 0.2


def tail_steps(system: System) -> int:
    """How many steps after an alarm may still belong to a push."""
    return round(_PUSH_TAIL / system.prior.period)


def alarm_rows(system: System, transitions: Transitions) -> slice:
    """The last alarm, from the first breach that led to it until a push would have ended.

    One without a breach says only that the plant file is wrong, and outdates no data.
    """
    alarms = np.flatnonzero(np.logical_and(transitions.alarm, transitions.breach))
    if not len(alarms):
        return slice(0, 0)
    recent = max(int(alarms[-1]) - WINDOW, 0)
    first = recent + int(transitions.breach[recent:].argmax())
    return slice(min(first, int(alarms[-1])), int(alarms[-1]) + 1 + tail_steps(system))


def since_alarm(system: System, transitions: Transitions) -> Transitions:
    """Those that are sound whatever its cause was."""
    return transitions[alarm_rows(system, transitions).stop :]
