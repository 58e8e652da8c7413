"""Pairs each recorded status with its plan and model, in one pass over a bag."""

import json
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.model.learned import Model
from ..core.safety.certifier import Plan
from ..errors import InputError
from ..learning.storage.model_format import decode_model
from ..loop.recorded import plan_from
from ..plants.settings import SETTINGS_FORMAT, Settings
from .bag import Bag
from .bag_storage import Raw

# Topics are recorded in no fixed order, so a status waits for this many later ones.
_LOOKAHEAD = 300


class Tick(NamedTuple):
    """A status, when it was recorded and stamped (in nanoseconds), and what belongs to it.

    A recording of an earlier release gives no `plan` or `model`, only the plan's `message`.
    """

    status: Any
    recorded: int
    stamp: int
    plan: Plan | None
    model: Model | None
    message: Any = None


def _stamp(received: Any) -> int:
    return int(received.header.stamp.sec * 10**9 + received.header.stamp.nanosec)


class Recording:
    """The ticks of one controller. Topics are told apart by type, so they may be remapped."""

    def __init__(self, bag: Bag, namespace: str | None = None) -> None:
        self._bag, self._chosen = bag, namespace is not None
        self._prefix = "/".join(["", *filter(None, (namespace or "").split("/")), ""])
        self._settings: Settings | None = None
        self._plans: dict[int, Any] = {}
        self._models: dict[int, Any] = {}
        self._model: tuple[Any, Model | None] = None, None
        self.status_topic = ""
        #: The format of the recorded settings, and their `derived` part if it is an earlier one.
        self.format = SETTINGS_FORMAT
        self.older: dict[str, Any] | None = None
        #: Per topic that could hold commands: the recording time and values of each message.
        self.commands: dict[str, list[tuple[int, list[float]]]] = defaultdict(list)

    @property
    def settings(self) -> Settings:
        """The recorded plant settings."""
        if self._settings is None:
            raise self._bag.unusable(
                "no plant settings; record the controller's `settings` topic too"
            )
        return self._settings

    def __iter__(self) -> Iterator[Tick]:
        waiting: deque[tuple[Any, int]] = deque()
        for raw in self._bag:
            if not raw.topic.startswith(self._prefix) and self._chosen:
                continue
            if raw.type != "safempc_ros/msg/Status":
                self._collect(raw)
            elif status := self._bag.decode(raw):
                if self.status_topic not in ("", raw.topic):
                    raise InputError(
                        f"{self._bag.path}: has two controllers, {self.status_topic} and "
                        f"{raw.topic}; choose with --namespace"
                    )
                self.status_topic = raw.topic
                waiting.append((status, raw.time))
                if len(waiting) > _LOOKAHEAD and self._settings:
                    yield self._pair(*waiting.popleft())
        if not self.status_topic:
            raise self._bag.unusable("no status of a safempc_ros controller, so nothing to replay")
        for status, recorded in waiting:
            yield self._pair(status, recorded)

    def _collect(self, raw: Raw) -> None:
        kind = (
            raw.type.rpartition("/")[2]
            if raw.type.startswith(("std_msgs/", "safempc_ros/"))
            else ""
        )
        if kind not in ("Plan", "Model", "String", "Float64", "Float64MultiArray") or not (
            received := self._bag.decode(raw)
        ):
            return
        if kind == "Plan":
            self._plans[_stamp(received)] = received
        elif kind == "Model":
            self._models[received.version] = received
        elif kind != "String":
            self.commands[raw.topic].append((raw.time, np.ravel(received.data).tolist()))
        elif received.data.startswith('{"format"') and '"derived"' in received.data:
            if self._settings is None:
                self._settings, self._text = Settings.from_json(received.data), received.data
                recorded = json.loads(received.data)
                self.format = recorded["format"]
                self.older = recorded["derived"] if self.format < SETTINGS_FORMAT else None
            elif received.data != self._text:
                self._bag.notes.append(
                    "the plant settings change during the recording; the first are used"
                )

    def _pair(self, status: Any, recorded: int) -> Tick:
        system, prior = self.settings.system, self.settings.system.prior
        states = len(self.older["setpoint"]) if self.older else prior.states
        sizes = {"input": prior.inputs, "estimate": states, "goal": prior.outputs}
        if self.format == 2 and status.mode:  # Its numbers end before `Estimate.transient`.
            status.known = np.pad(status.known, (0, prior.states**2))
        if self.format > 1:
            known = sum(map(math.prod, system.estimate_shapes))
            sizes |= {"known": known, "rest": len(system.backup.home)}
        optional = {"measured": prior.outputs, "desired": prior.inputs}
        for name, size in (sizes | optional).items() if status.mode else ():
            values = getattr(status, name)
            if (len(values) != size and (len(values) or name in sizes)) or not np.isfinite(
                values
            ).all():
                raise InputError(
                    f"{self._bag.path}: the {name} of tick {status.tick} does not fit the "
                    "recorded plant"
                )
        plan = self._plans.pop(_stamp(status), None)
        if self.older:
            self._models.clear()
            return Tick(status, recorded, _stamp(status), None, None, plan)
        if (received := self._models.get(status.model_version)) is not self._model[0]:
            self._model = received, decode_model(system, vars(received)) if received else None
            self._models = {
                version: each
                for version, each in self._models.items()
                if version >= status.model_version or not version
            }
        return Tick(
            status,
            recorded,
            _stamp(status),
            plan_from(system, plan) if plan else None,
            self._model[1],
        )
