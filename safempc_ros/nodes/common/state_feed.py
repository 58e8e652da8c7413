"""The subscription to joint states, which other robots and several publishers may share."""

import struct
import time
from collections import Counter, deque
from collections.abc import Callable

from ...bringup.interfaces import LARGEST
from ...core.arrays import Array
from ...errors import InputError
from ...plants.settings import Settings
from .endpoints import Endpoints, nanoseconds, node_names, take_all
from .sizes import BYTE_ORDER, decoded, oversize
from .state_buffer import StateBuffer
from .state_sources import Rivalry

# Decoding costs six times what taking does, so only each joint's newest messages are decoded:
# enough to interpolate between, or to look back to a tick that has passed.
_NEWEST_AHEAD, _NEWEST_BEHIND = 2, 6
# Beyond this, the sender is taken to have another wall clock.
_LONGEST_DELIVERY_NS = 30_000_000
# In a serialised message, where the frame's name begins.
_FRAME = 16

_Taken = tuple[bytes, dict[str, int]]


class StateFeed:
    """With `quiet`, refusals are left for another node to log."""

    def __init__(
        self, endpoints: Endpoints, settings: Settings, lockstep: bool, quiet: bool
    ) -> None:
        self._endpoints, self._lockstep, self._quiet = endpoints, lockstep, quiet
        self._simulated = endpoints.node.get_parameter("use_sim_time").value
        self._names = settings.joints.names
        self.buffer = StateBuffer(settings, real_time=not (lockstep or self._simulated))
        self.refused, self.refusal, self._said_ahead = 0, "", False
        #: The stamp and the wall time of the latest states.
        self.arrivals: deque[tuple[int, int]] = deque(maxlen=4)
        self.on_state: Callable[[], None] = lambda: None
        self._rivalries = {
            name: Rivalry(1e9 * settings.system.timing.max_age) for name in self._names
        }
        encoded = {name: name.encode() + b"\0" for name in self._names}
        self._patterns = [
            {name: struct.pack(order, len(text)) + text for name, text in encoded.items()}
            for order in (">I", "<I")
        ]
        # Only the newest states matter, unless each one is a tick or velocities come from them.
        self._polled = not (lockstep or settings.joints.estimated.any())
        self._subscription = endpoints.subscribe(
            "joint_states", self._on_message, polled=self._polled, raw=True
        )

    def state_at(self, tick: int) -> tuple[Array | None, float]:
        """The freshest state, also if the executor has not delivered it yet, and its age."""
        ahead = not self._simulated and tick > self._endpoints.now()
        self._read(self._take(), _NEWEST_AHEAD if ahead else _NEWEST_BEHIND, tick)
        return self.buffer.at(tick)

    def catch_up(self) -> None:
        """Take the states that are waiting."""
        self._read(self._take())

    def _take(self) -> list[_Taken]:
        return take_all(self._subscription, LARGEST["joint_states"])

    def publishers(self) -> str:
        """Who publishes on the topic, if that is more than one node or publisher."""
        topic = self._subscription.topic_name
        names = node_names(self._endpoints.node.get_publishers_info_by_topic(topic))
        return f"{topic} has {len(names)} publishers: {', '.join(names)}" if len(names) > 1 else ""

    def conflict(self) -> str:
        """Names a joint that two publishers report, if there is one."""
        for name, rivalry in self._rivalries.items():
            if rivalry.contested:
                return (
                    f"a second publisher reports joint '{name}': end it, or give the driver a "
                    "topic of its own and set joint_states to that"
                )
        return ""

    def _on_message(self, data: bytes, info: dict[str, int]) -> None:
        self._read([(data, info)])
        self.on_state()

    def _read(self, taken: list[_Taken], newest: int = _NEWEST_BEHIND, tick: int = 0) -> None:
        admitted = [(joints, each) for each in taken if (joints := self._admit(*each))]
        if self._polled and self.buffer.on_sample is None:
            admitted = admitted[-self._enough([joints for joints, _ in admitted], newest) :]
            # A whole state that had arrived by the tick is nearer to it than any before.
            whole = [
                k
                for k, (joints, (_, info)) in enumerate(admitted)
                if len(joints) == len(self._names) and 0 < info["received_timestamp"] <= tick
            ]
            admitted = admitted[whole[-1] if whole and not self._simulated else 0 :]
        for _, each in admitted:
            self._decode(*each)
        if taken and self.buffer.newest < 0 and not admitted:
            self._decode(*taken[-1])  # To be able to say which joints the topic does have.

    def _admit(self, data: bytes, info: dict[str, int]) -> list[str]:
        """This plant's joints in a message, or none if it is too large or from a rival driver."""
        if refusal := oversize("joint_states", data):
            self._refuse(refusal)
            return []
        patterns = self._patterns[data[BYTE_ORDER] & 1]
        joints = [name for name, pattern in patterns.items() if data.find(pattern, _FRAME) >= 0]
        number, now = info.get("publication_sequence_number"), info["received_timestamp"]
        if number:  # Not every middleware has it.
            verdicts = [
                self._rivalries[name].admits(number, now or time.time_ns()) for name in joints
            ]
            if not all(verdicts):
                self._refuse("it is from a second publisher")
                return []
        return joints

    def _enough(self, messages: list[list[str]], each: int) -> int:
        """How many of the newest messages report each joint so often. One may have gone silent."""
        counts, most = Counter[str](), 2 * _NEWEST_BEHIND * len(self._names)
        for kept, joints in enumerate(reversed(messages[-most:]), 1):
            counts.update(joints)
            if all(counts[name] >= each for name in self._names):
                return kept
        return most

    def _decode(self, data: bytes, info: dict[str, int]) -> None:
        try:
            state = decoded("joint_states", data)
        except InputError as error:
            self._refuse(str(error))
            return
        stamp, arrived = nanoseconds(state.header.stamp), info["received_timestamp"]
        if self._lockstep:
            now = stamp
        else:
            now = arrived if arrived and not self._simulated else self._endpoints.now()
        # A simulator's time is that at which it sent the state, however long delivery took.
        sent = info["source_timestamp"]
        from_here = self._simulated and 0 < arrived - sent < _LONGEST_DELIVERY_NS
        self.arrivals.append((stamp, sent if from_here else arrived))
        refusal = self.buffer.add(state.name, state.position, state.velocity, stamp, now)
        if refusal and now:
            self._refuse(refusal)
        if not (self._quiet or self._said_ahead) and self.buffer.clock_ahead:
            self._said_ahead = True
            self._endpoints.say(
                f"the driver's clock is {1e3 * self.buffer.clock_ahead:.0f} ms ahead of this "
                "host's: its stamps are moved back by that; synchronise the two clocks"
            )

    def _refuse(self, why: str) -> None:
        self.refused, self.refusal = self.refused + 1, why
        if not self._quiet:
            self._endpoints.say(f"joint state refused: {why}", topic="state")
