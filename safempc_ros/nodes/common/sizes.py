"""Refuses a message by its size while it is still bytes, since decoding stops every thread."""

import struct
from typing import Any

from rclpy.serialization import deserialize_message

from ...bringup.interfaces import LARGEST, MOST_POINTS, TOPICS
from ...errors import InputError
from .endpoints import interface

#: In a serialised message, the byte that gives the byte order.
BYTE_ORDER = 1
# Where the length of a header's frame name is.
_FRAME = 12


def oversize(topic: str, data: bytes) -> str:
    """Why a serialised message is too large for its topic. Empty if it is not."""
    if len(data) <= LARGEST[topic]:
        return ""
    return f"it has {len(data):,} bytes, more than the limit of {LARGEST[topic]:,}"


def decoded(topic: str, data: bytes) -> Any:
    """The message, or an `InputError` that says why it is refused."""
    if refusal := oversize(topic, data):
        raise InputError(refusal)
    kind = interface(TOPICS[topic].type)
    try:
        if topic == "joint_trajectory":
            require_few_points(_points_in(data))
        return deserialize_message(data, kind)
    except (RuntimeError, ValueError, MemoryError, struct.error):
        raise InputError(f"it is not a valid {TOPICS[topic].type}") from None


def require_few_points(count: int) -> None:
    """Refuse a trajectory of this many points, if that is too many."""
    if count > MOST_POINTS:
        raise InputError(f"it has {count:,} points, more than the limit of {MOST_POINTS:,}")


def _points_in(data: bytes) -> int:
    """In a serialised `JointTrajectory`, their number follows the frame's and the joints' names."""
    length = struct.Struct("<I" if data[BYTE_ORDER] & 1 else ">I")

    def after_text(offset: int) -> int:
        end = offset + length.size + int(length.unpack_from(data, offset)[0])
        return end + -end % length.size

    names = after_text(_FRAME)
    offset = names + length.size
    for _ in range(length.unpack_from(data, names)[0]):
        offset = after_text(offset)
    return int(length.unpack_from(data, offset)[0])
