"""Writes and alters bags for the tests."""

from safempc_ros.analysis.bag import Bag
from safempc_ros.analysis.bag_writer import BagWriter
from safempc_ros.analysis.typestore import typestore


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
