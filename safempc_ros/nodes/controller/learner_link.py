"""The controller's side of learning: transitions and requests out, checked models in."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ...core.model.learned import Transition
from ...core.safety.system import System
from ...errors import InputError
from ...learning.storage.model_format import FIELDS, decode_model
from ..common.endpoints import Endpoints, message
from ..common.sizes import decoded
from .inbox.channel import Note
from .inbox.process import Inbox
from .prepared import Prepared, prepare

# An episode's end releases many transitions at once. Beyond so many messages, a tick spends at most
# this share of a period on them.
_LEAST_SENT, _SENDING_SHARE = 2, 0.05


class LearnerLink:
    """The inbox checks each model and a thread prepares it, so a tick only swaps a reference."""

    def __init__(self, endpoints: Endpoints, inbox: Inbox, system: System) -> None:
        self._endpoints, self._system = endpoints, system
        self._publishers = {
            topic: endpoints.publisher(topic) for topic in ("transitions", "learn_request")
        }
        self._outbox = deque[tuple[str, dict[str, Any]]]()
        self._thread = ThreadPoolExecutor(1)
        endpoints.on_close(self._thread.shutdown)
        self._arrived: Note | None = None
        self._preparing: Future[Prepared] | None = None
        self._seen_version, self._asked_at, self._retraining = -1, 0.0, 0
        self.status: Any = None
        self.refusal = ""
        self.begin(0, lambda: 0)
        inbox.handlers |= {"model": self._on_model, "learner_status": self._on_status}

    def begin(self, run: int, episodes_done: Callable[[], int]) -> None:
        """Start numbering for a new activation."""
        self._episodes_done = episodes_done
        self._run, self._sequence, self._request, self._retraining = run, 0, 0, 0

    def _on_status(self, note: Note) -> None:
        del note["kind"]
        self.status = message("learner_status", **note)

    def _on_model(self, note: Note) -> None:
        self._arrived = note
        self._prepare_next()

    def _prepare_next(self) -> None:
        if self._arrived is not None and self._preparing is None:
            self._seen_version = self._arrived.get("version", self._seen_version)
            self._preparing, self._arrived = self._thread.submit(self._prepare, self._arrived), None

    def _prepare(self, note: Note) -> Prepared:
        if "refusal" in note:
            raise InputError(note["refusal"])
        received = decoded("model", note["data"][:])
        fields = {name: getattr(received, name) for name in FIELDS}
        return prepare(self._system, decode_model(self._system, fields))

    def deliver(self, take: Callable[[Prepared], bool]) -> None:
        """Offer a model that is ready, on each call until `take` says that it has dealt with it."""
        if self._preparing is not None and self._preparing.done():
            try:
                prepared, self.refusal = self._preparing.result(), ""
            except (InputError, OSError) as error:
                self.refusal = f"model refused: {error}"
                self._endpoints.say(self.refusal)
            if self.refusal or take(prepared):
                self._preparing = None
        self._prepare_next()

    def add(self, transition: Transition) -> None:
        """Queue a transition for `send`."""
        self._sequence += 1
        own = {"plant": self._system.fingerprint, "run": self._run, "sequence": self._sequence}
        self._outbox.append(("transitions", own | transition._asdict()))

    def send(self, everything: bool = False) -> None:
        """Publish what is queued, in order, as far as there is time."""
        seconds = math.inf if everything else _SENDING_SHARE * self._system.prior.period
        until = time.monotonic() + seconds
        for sent in range(len(self._outbox)):
            if sent >= _LEAST_SENT and time.monotonic() > until:
                break
            topic, fields = self._outbox.popleft()
            self._publishers[topic].publish(message(topic, **fields))

    def request(self, retrain: bool) -> None:
        """Ask for a model. An update never replaces a request to retrain that is still open."""
        if not retrain and self._retraining and not self._answered(self._retraining):
            return
        self._request += 1
        self._asked_at, self._retraining = time.monotonic(), self._request if retrain else 0
        fields = {"run": self._run, "id": self._request, "sequence": self._sequence}
        fields |= {"retrain": retrain, "episodes": self._episodes_done()}
        self._outbox.append(("learn_request", fields))

    def _answered(self, request: int) -> bool:
        return (
            self.status is not None and self.status.run == self._run and self.status.id >= request
        )

    @property
    def in_step(self) -> bool:
        """Whether the learner's latest model has been dealt with."""
        idle = self._preparing is None and self._arrived is None
        return self.status is not None and idle and self._seen_version >= self.status.model_version

    @property
    def waiting(self) -> bool:
        """Whether the last request is open, and it is too early to give up."""
        if not self._request or (self._answered(self._request) and self.in_step):
            return False
        if time.monotonic() - self._asked_at < self._endpoints["learner_timeout"]:
            return True
        self._endpoints.say(
            "no answer from the learner: going on with the old model", topic="learner"
        )
        return False
