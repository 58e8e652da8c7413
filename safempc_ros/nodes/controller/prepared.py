"""A model with all its slow first-time work done, so that a tick only swaps references."""

import os
from typing import Any, BinaryIO, NamedTuple

from ...core.model.learned import Model
from ...core.planning.reserves import usable_speeds
from ...core.safety.system import System
from ...core.safety.tube import Tube
from ...learning.storage.model_format import encode_model, write_model
from ..common.endpoints import message
from .solver_worker import tubes_of


class Prepared(NamedTuple):
    """A model, its tubes, its file for the solver, and its message.

    The file is in memory. Sending its descriptor cannot block, whatever its size.
    """

    model: Model
    tubes: list[Tube]
    file: BinaryIO
    message: Any


def prepare(system: System, model: Model) -> Prepared:
    """It touches nothing that a running controller writes to, so any thread may call it."""
    tubes = tubes_of(system, model)
    for tube in tubes:
        usable_speeds(tube)  # Cached, so that a trajectory begins within its tick.
    file = os.fdopen(os.memfd_create("model"), "w+b")
    write_model(model, file)
    file.flush()
    return Prepared(model, tubes, file, message("model_in_use", **encode_model(model)))
