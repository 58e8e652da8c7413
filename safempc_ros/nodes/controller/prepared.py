"""A model with all its slow first-time work done, so that a tick only swaps references."""

import os
from typing import Any, BinaryIO, NamedTuple

from ...core.model.learned import Model
from ...core.planning.planner import Controller
from ...core.planning.reserves import usable_speeds
from ...core.safety.system import System
from ...core.safety.tube import Tube
from ...learning.model_format import encode_model, write_model
from ..common.endpoints import message
from .solver_worker import tubes_of


class Prepared(NamedTuple):
    """A model, its tube for each caution, its file for the solver, and its message.

    The file is in memory. Sending its descriptor cannot block, whatever its size.
    """

    model: Model
    tubes: dict[float, Tube]
    file: BinaryIO
    message: Any


def prepare(system: System, model: Model) -> Prepared:
    """It touches nothing that a running controller writes to, so any thread may call it."""
    tubes = tubes_of(system, model)
    for tube in tubes.values():
        usable_speeds(tube)  # Cached, so that a trajectory begins within its tick.
    file = os.fdopen(os.memfd_create("model"), "w+b")
    write_model(model, file)
    file.flush()
    return Prepared(model, tubes, file, message("model_in_use", **encode_model(model)))


class PreparedController(Controller):
    """Whenever it makes a tube, it takes the prepared one of the same model and caution instead."""

    _prepared: Prepared | None = None

    @property
    def tube(self) -> Tube:
        """The tube in use."""
        return self._tube

    @tube.setter
    def tube(self, tube: Tube) -> None:
        ready = self._prepared
        self._tube = ready.tubes[tube.caution] if ready and ready.model is tube.model else tube

    def use(self, prepared: Prepared) -> None:
        """Plan with this model from the next step."""
        self._prepared = prepared
        self.set_model(prepared.model)
