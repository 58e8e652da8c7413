"""The message types that bags are read and written with.

Definitions inside a bag are never used, since `rosbags` turns definitions into Python code.
"""

from functools import cache

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ..files import data_path


@cache
def typestore() -> Typestore:
    """Jazzy's standard types, and this package's."""
    store = get_typestore(Stores.ROS2_JAZZY)
    for path in sorted(data_path("msg").glob("*.msg")):
        store.register(get_types_from_msg(path.read_text(), f"safempc_ros/msg/{path.stem}"))
    return store
