"""The message types that bags are read and written with.

Definitions inside a bag are never used, since `rosbags` turns definitions into Python code.
A message of this package only ever gains fields at its end, so the definition in any earlier
release is the start of today's.
"""

from functools import cache
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ..files import data_path

#: The last field of each message in the first release. No recorded message is shorter.
FIRST_ENDINGS = {
    "safempc_ros/msg/LearnRequest": "episodes",
    "safempc_ros/msg/LearnerStatus": "episodes",
    "safempc_ros/msg/Model": "targets",
    "safempc_ros/msg/Plan": "input_shapes",
    "safempc_ros/msg/Status": "warm",
    "safempc_ros/msg/Transition": "alarm",
}


@cache
def typestore() -> Typestore:
    """Jazzy's standard types, and this package's."""
    store = get_typestore(Stores.ROS2_JAZZY)
    for path in sorted(data_path("msg").glob("*.msg")):
        store.register(get_types_from_msg(path.read_text(), f"safempc_ros/msg/{path.stem}"))
    return store


def _empty(store: Typestore, field: Any) -> Any:
    """The value of a field that was not recorded: zero, false or empty."""
    kind, detail = field
    if kind == Nodetype.BASE:
        return "" if detail[0] == "string" else np.zeros((), detail[0]).item()
    if kind == Nodetype.NAME:
        return store.types[detail](*(_empty(store, each) for _, each in store.fielddefs[detail][1]))
    item, count = detail[0], detail[1] if kind == Nodetype.ARRAY else 0
    if item[0] == Nodetype.BASE and item[1][0] != "string":
        return np.zeros(count, item[1][0])
    return [_empty(store, item) for _ in range(count)]


def decode(store: Typestore, data: bytes, name: str) -> Any:
    """A message in today's form, whichever release wrote it. Raises if the bytes fit none."""
    try:
        return store.deserialize_cdr(data, name)
    except SerdeError:
        if name not in FIRST_ENDINGS:
            raise
    fields = store.fielddefs[name][1]
    fewest = [field for field, _ in fields].index(FIRST_ENDINGS[name]) + 1
    for count in range(len(fields) - 1, fewest - 1, -1):
        if (earlier := f"{name}Of{count}") not in store.types:
            store.register({earlier: ([], fields[:count])})
        try:
            old = store.deserialize_cdr(data, earlier)
        except SerdeError:
            continue
        return store.types[name](
            *(getattr(old, field) for field, _ in fields[:count]),
            *(_empty(store, kind) for _, kind in fields[count:]),
        )
    raise SerdeError(f"no release's {name} fits")
