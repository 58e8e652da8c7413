"""Writes and alters bags for the tests."""

import numpy as np

from safempc_ros.analysis.bag import Bag
from safempc_ros.analysis.bag_writer import BagWriter
from safempc_ros.analysis.typestore import typestore

START = 1_700_000_000 * 10**9


def rewrite(source, target, edit, rename=lambda topic: topic):
    """Copy a bag. `edit(topic, number, message)` may change a message, or drop it with False."""
    bag, writer, channels = Bag(source), BagWriter(target), {}
    for raw in bag:
        if raw.topic not in channels:
            channels[raw.topic] = writer.add_topic(rename(raw.topic), raw.type)
        message = bag.decode(raw)
        if edit(raw.topic, bag.topics[raw.topic, raw.type], message) is not False:
            writer.write(
                channels[raw.topic], raw.time, typestore().serialize_cdr(message, raw.type)
            )
    writer.close()
    return target


def joint_state(stamp, names, positions, velocities=(), efforts=()):
    """`stamp` is in seconds from the start of the bag."""
    types = typestore().types
    time = types["builtin_interfaces/msg/Time"](*divmod(START + round(stamp * 1e9), 10**9))
    values = (np.array(each, dtype=float) for each in (positions, velocities, efforts))
    return types["sensor_msgs/msg/JointState"](
        types["std_msgs/msg/Header"](time, "base"), list(names), *values
    )


def command(values):
    types = typestore().types
    layout = types["std_msgs/msg/MultiArrayLayout"]([], 0)
    return types["std_msgs/msg/Float64MultiArray"](layout, np.array(values, dtype=float))


def write_bag(path, messages):
    """Each is the seconds at which it is recorded, its topic, and the message."""
    writer, channels = BagWriter(path), {}
    for time, topic, message in sorted(messages, key=lambda each: each[0]):
        if topic not in channels:
            channels[topic] = writer.add_topic(topic, message.__msgtype__)
        data = typestore().serialize_cdr(message, message.__msgtype__)
        writer.write(channels[topic], START + round(time * 1e9), data)
    writer.close()
    return path
