"""Builds the controller's view of a plant from resolved settings: data only, nothing imported."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model.expression import Expression
from ..core.model.gp import Kernel
from ..core.model.prior import Prior
from ..core.safety.backup import Backup
from ..core.safety.sets import Polytope
from ..core.safety.system import Learning, Noise, Planner, System, Task, Timing
from ..errors import InputError
from .equations import MAX_OPERATIONS
from .joints import JointMap
from .schema import MAX_FACETS, PLANT
from .variables import Document, Variables, index_of, vector

SETTINGS_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Settings:
    """A plant file without its true parameters, with all that was derived from it."""

    document: Document
    derived: dict[str, Any]
    system: System
    joints: JointMap

    @classmethod
    def build(cls, document: Document, derived: dict[str, Any]) -> "Settings":
        """Combine a checked document with the result of `design`."""
        document = document | {"simulation": None}
        joints = JointMap(document, np.array(derived["setpoint"]))
        return cls(document, derived, _system(document, derived, joints), joints)

    def to_json(self) -> str:
        """The text that is published and recorded."""
        return json.dumps(
            {"format": SETTINGS_FORMAT, "document": self.document, "derived": self.derived}
        )

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        """The reverse of `to_json`, for text from anywhere."""
        try:
            data = json.loads(text)
            if data["format"] != SETTINGS_FORMAT:
                raise InputError(f"settings format {data['format']} needs a newer safempc_ros")
            derived = data["derived"]
            if (
                len(derived["rate"]["steps"]) > MAX_OPERATIONS
                or len(derived["safe_set"][1]) > MAX_FACETS
            ):
                raise InputError("the plant settings are past the size limits")
            return cls.build(PLANT.parse(data["document"], ""), derived)
        except (ValueError, TypeError, LookupError, RuntimeError) as error:
            raise InputError(f"the plant settings are damaged: {error!r}") from None


def _polytope(parts: list[Any]) -> Polytope:
    return Polytope(
        np.array(parts[0], dtype=float), np.array(parts[1], dtype=float), tuple(map(str, parts[2]))
    )


def timing(document: Document) -> Timing:
    """The timing bounds, with their defaults."""
    section, period = document["timing"], document["period"]
    for key in ("delay", "lead", "jitter", "max_age", "velocity_window"):
        if (section[key] or 0) > period:
            raise InputError(
                f"timing.{key}: {section[key]:g} s is more than the period of {period:g} s"
            )
    timeout = section["state_timeout"]
    return Timing(
        min(0.004, 0.08 * period) if section["lead"] is None else section["lead"],
        section["jitter"] or min(0.004, 0.8 * period),
        section["max_age"] or max(period / 2, min(period, 0.01)),
        max(3 * period, 0.1) if timeout is None else timeout,
    )


def _task(section: Document, names: Variables, setpoint: Array, safe_set: Polytope) -> Task:
    def states(key: str, default: Any) -> Array:
        return vector(section[key], names.states, f"task.{key}", default)

    lower, upper = (end[: len(setpoint)] for end in safe_set.bounds())
    weights = states(
        "weights", 0.0 if section["weights"] is not None else [1.0, 0.0] * (len(setpoint) // 2)
    )
    if section["objective"] == "saturating" and not weights.any():
        raise InputError("task.weights: all zero")
    return Task(
        section["objective"],
        states("start", setpoint),
        states("start_tolerance", 0.03 * (upper - lower)),
        states("goal", setpoint),
        weights,
        vector(section["input_weights"], names.inputs, "task.input_weights"),
        states("cost_weights", weights if section["cost_weights"] is None else 0.0),
        return_steps=3 * section["steps"]
        if section["return_steps"] is None
        else section["return_steps"],
        **{key: section[key] for key in ("discount", "episodes", "steps", "backup_steps")},
    )


def _learning(section: Document, derived: dict[str, Any], names: Variables) -> Learning:
    features, plain = np.array(derived["features"], dtype=int), names.states + names.inputs
    kernel = Kernel(
        **{name: np.array(value, dtype=float) for name, value in derived["kernel"].items()}
    )
    columns = [plain.index(names.point[k].removeprefix("previous ")) for k in features]

    def overridden(value: Any, path: str, default: Array) -> Array:
        given = vector(value, plain, path)[columns]
        return np.where(given > 0, given, default)

    linear = kernel.linear_variance.copy()
    for name, slopes in (section["slopes"] or {}).items():
        row = index_of(name, names.states, "learning.slopes")
        linear[row] = overridden(slopes, f"learning.slopes.{name}", np.sqrt(linear[row])) ** 2
    kernel = Kernel(
        vector(section["deviation"], names.states, "learning.deviation", np.sqrt(kernel.variance))
        ** 2,
        overridden(section["length_scales"], "learning.length_scales", kernel.length_scales),
        linear,
    )
    limits = (section[key] for key in ("max_points", "max_widening", "update_every"))
    return Learning(features, kernel, np.array(derived["reach"], dtype=float), *limits)


def _system(document: Document, derived: dict[str, Any], joints: JointMap) -> System:
    names, safe_set = Variables(document), _polytope(derived["safe_set"])
    (states, inputs), n = names.constraints(document), len(names.states)
    setpoint, rest, gain, curvature = (
        np.array(derived[key], dtype=float)
        for key in ("setpoint", "rest_input", "gain", "curvature")
    )
    anchor = np.concatenate([setpoint[:n], rest])
    planner: dict[str, Any] = {
        key: vector(value, names.states, f"planner.{key}", np.nan)
        if isinstance(value, list | dict)
        else value
        for key, value in document["planner"].items()
    }
    stop_command = vector(document["stop_command"], names.inputs, "stop_command")
    if not inputs.contains(stop_command):
        raise InputError("stop_command: outside the input constraints")
    estimated = np.column_stack([np.zeros_like(joints.estimated), joints.estimated]).ravel()
    noise = vector(document["noise"], names.states, "noise", np.where(estimated, 0.0, np.nan))
    return System(
        name=document["name"],
        state_names=names.states,
        input_names=names.inputs,
        prior=Prior(
            Expression(**derived["rate"]),
            document["period"],
            document["timing"]["delay"],
            anchor,
            curvature,
        ),
        state_constraints=states,
        region=_polytope(derived["region"]),
        input_constraints=inputs,
        backup=Backup(setpoint, rest, gain, inputs),
        safe_set=safe_set,
        stop_command=stop_command,
        noise=Noise(*joints.velocity_error(noise)),
        timing=timing(document),
        planner=Planner(**planner),
        learning=_learning(document["learning"], derived, names),
        task=_task(document["task"], names, setpoint[:n], safe_set),
    )
