"""The learner: stores transitions, and answers the controller's requests with a model."""

import logging
import os
import re
import time
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.node import Node

from ..bringup.interfaces import TOPICS
from ..core.model.learned import Transition
from ..learning.hyperparameters import import_gpy
from ..learning.learner import Learner
from ..learning.storage.model_format import encode_model, load_model
from ..learning.storage.store import Key, Store
from .common.endpoints import Endpoints, drain, message, run

# Seconds to wait for a request's last transitions, which travel on another topic.
_PATIENCE = 3.0
# The topic repeats its history to a learner that returns. The keys of several are remembered.
_MOST_KEYS = 4 * TOPICS["transitions"].depth


class LearnerNode(Node):
    """Transitions are written before every fit, and a restart gets the rest from the topic."""

    def __init__(self) -> None:
        super().__init__("learner")
        endpoints = self.endpoints = Endpoints(self, "learner")
        system = self._system = endpoints.plant().system
        os.nice(10)  # Control comes first on a shared processor.
        home = Path(
            os.environ.get("ROS_HOME") or Path.home() / ".ros",
            "safempc",
            self.get_namespace().strip("/"),
        )
        title = re.sub(r"\W", "_", system.name)[:40]
        self._store = Store(
            Path(endpoints["store"] or home / f"{title}-{system.fingerprint}").expanduser(),
            system,
        )
        model = self._store.model()
        if endpoints["model"]:
            given = load_model(system, endpoints["model"])
            model = given if model is None or given.version >= model.version else model
        self._known, self._count = OrderedDict[Key, None](), 0
        self._learner = Learner(system, model, self._stored())
        if self._count:
            endpoints.say(
                f"resuming after {self._store.episodes} episodes with {self._count} transitions "
                f"from {self._store.folder}",
                logging.INFO,
            )
        self._request: Any = None
        self._requested_at = 0.0
        import_gpy()
        self._model, self._status = (
            endpoints.publisher("model"),
            endpoints.publisher("learner_status"),
        )
        self._publish(True, "started", run=0, id=0)
        self._transitions = endpoints.subscribe("transitions", self._on_transition, polled=True)
        endpoints.subscribe("learn_request", self._on_request)
        endpoints.timer(0.02, self._serve)
        endpoints.timer(1.0, self._flush)
        endpoints.on_close(self._store.close)
        endpoints.on_close(self._flush)
        endpoints.on_close(lambda: drain(self._transitions))

    def _stored(self) -> Iterator[Transition]:
        for key, transition in self._store.transitions():
            self._remember(key)
            yield transition

    def _remember(self, key: Key) -> None:
        self._known[key] = None
        self._count += 1
        if len(self._known) > _MOST_KEYS:
            self._known.popitem(last=False)

    def _on_transition(self, received: Any, info: object) -> None:
        key, prior = (received.run % 2**63, received.sequence % 2**63), self._system.prior
        parts = [np.array(received.point), np.array(received.following), np.array(received.slip)]
        sized = [len(part) for part in parts] == [prior.size, prior.outputs, prior.inputs]
        if received.plant != self._system.fingerprint:
            self.endpoints.say(
                "transition refused: it is from another plant file", topic="transition"
            )
        elif not (sized and (np.abs(np.concatenate(parts)) < 1e9).all()):
            self.endpoints.say("transition refused: wrong size, or not finite", topic="transition")
        elif key not in self._known:
            transition = Transition(parts[0], parts[1], parts[2], received.breach, received.alarm)
            self._remember(key)
            self._store.add(key, transition)
            self._learner.add(transition)

    def _on_request(self, request: Any) -> None:
        self._request, self._requested_at = request, time.monotonic()
        self._serve()

    def _serve(self) -> None:
        drain(self._transitions)
        request = self._request
        if request is None:
            return
        complete = not request.sequence or (request.run, request.sequence) in self._known
        if not complete and time.monotonic() - self._requested_at < _PATIENCE:
            return
        self._request, self._store.episodes = None, request.episodes
        if request.retrain:
            self._flush()
            self.endpoints.say(f"fitting {len(self._learner.history)} transitions", logging.INFO)
        verdict = self._learner.retrain() if request.retrain else self._learner.update()
        if verdict.model is None:
            self.endpoints.say(
                f"model not deployed: {verdict.reason}", topic="" if request.retrain else "update"
            )
        else:
            self._store.keep_model(verdict.model)
            if request.retrain:
                self.endpoints.say(f"model {verdict.model.version}: {verdict.reason}", logging.INFO)
                self._flush()
        self._publish(verdict.model is not None, verdict.reason, run=request.run, id=request.id)

    def _publish(self, accepted: bool, reason: str, **request: int) -> None:
        model = self._learner.model
        if accepted:
            self._model.publish(message("model", **encode_model(model)))
        self._status.publish(
            message(
                "learner_status",
                accepted=accepted,
                reason=reason,
                model_version=model.version,
                transitions=self._count,
                episodes=self._store.episodes,
                **request,
            )
        )

    def _flush(self) -> None:
        if trouble := self._store.flush():
            self.endpoints.say(trouble, topic="disk")


def main() -> int:
    """Run the node."""
    return run(LearnerNode)


if __name__ == "__main__":
    raise SystemExit(main())
