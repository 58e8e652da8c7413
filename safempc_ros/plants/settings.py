"""Builds the controller's view of a plant from resolved settings: data only, nothing imported."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.design.defaults import horizons, input_penalties
from ..core.model.expression import Expression
from ..core.model.gp import Kernel
from ..core.model.prior import Prior
from ..core.safety.backup import Backup
from ..core.safety.options import Learning, Planner, Task, Timing
from ..core.safety.safe_set import SafeSet
from ..core.safety.sensors import Noise
from ..core.safety.system import System
from ..core.safety.turns import Turns
from ..errors import InputError
from .certificate_format import decode_certificate, decode_outline, upgraded
from .equations import MAX_OPERATIONS, Equations
from .flaws import family_of, noise_of
from .joints import JointMap
from .schema import MAX_FACETS, PLANT
from .variables import Document, Variables, index_of, vector

SETTINGS_FORMAT = 3
_MOST_DELAY = 5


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
        joints = JointMap(document, np.array(derived["certificate"]["setpoint"]))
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
            if data["format"] not in range(1, SETTINGS_FORMAT + 1):
                raise InputError(f"settings format {data['format']} needs a newer safempc_ros")
            derived = upgraded(data["derived"], data["format"])
            if (
                max(len(each["rate"]["steps"]) for each in (derived, derived["equations"]))
                > MAX_OPERATIONS
                or len(derived["certificate"]["safe_set"][1]) > MAX_FACETS
            ):
                raise InputError("the plant settings are past the size limits")
            return cls.build(PLANT.parse(data["document"], ""), derived)
        except (ValueError, TypeError, LookupError, RuntimeError) as error:
            raise InputError(f"the plant settings are damaged: {error!r}") from None


def _arrays(parts: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value, dtype=float) for name, value in parts.items()}


def timing(document: Document) -> Timing:
    """The timing bounds, with their defaults."""
    section, period = document["timing"], document["period"]
    if section["delay"] > _MOST_DELAY * period * (1 + 1e-9):
        raise InputError(
            f"timing.delay: {section['delay']:g} s is more than {_MOST_DELAY} times the period "
            f"of {period:g} s"
        )
    for key in ("lead", "jitter", "max_age", "velocity_window"):
        if (section[key] or 0) > period:
            raise InputError(
                f"timing.{key}: {section[key]:g} s is more than the period of {period:g} s"
            )
    timeout, usual = section["state_timeout"], min(0.004, 0.8 * period)
    jitter = section["jitter"] or usual
    lead = max(min(0.004, 0.08 * period), usual - jitter)
    return Timing(
        lead if section["lead"] is None else section["lead"],
        jitter,
        section["max_age"] or max(period / 2, min(period, 0.01)),
        max(3 * period, 0.1) if timeout is None else timeout,
    )


def _task(
    section: Document, names: Variables, safe_set: SafeSet, noise: Noise, jacobian: Array | None
) -> Task:
    def states(key: str, default: Any) -> Array:
        return vector(section[key], names.states, f"task.{key}", default)

    backup, n = safe_set.backup, len(names.states)
    weights = states("weights", 0.0 if section["weights"] is not None else [1.0, 0.0] * (n // 2))
    if section["objective"] == "saturating" and not weights.any():
        raise InputError("task.weights: all zero")
    if section["acceleration"] and not backup.drives_every_joint:
        raise InputError("task.acceleration: only where every joint is driven and rests anywhere")
    keys, penalties = ("input_weights", "input_change_weights"), (0.0, 0.0)
    if (
        section["objective"] == "quadratic"
        and jacobian is not None
        and None in map(section.get, keys)
    ):
        penalties = input_penalties(backup, noise, jacobian, weights)  # type: ignore[assignment]
    input_weights, change_weights = (
        vector(section[key], names.inputs, f"task.{key}", default if section[key] is None else 0.0)
        for key, default in zip(keys, penalties, strict=True)
    )
    return Task(
        section["objective"],
        states("start", backup.home[:n]),
        states("start_tolerance", 0.03 * np.ptp(safe_set.extent, axis=0)[:n]),
        states("goal", backup.home[:n]),
        weights,
        input_weights,
        change_weights,
        states("cost_weights", weights if section["cost_weights"] is None else 0.0),
        acceleration=vector(section["acceleration"], names.states[::2], "task.acceleration", np.nan)
        if section["acceleration"]
        else None,
        return_steps=3 * section["steps"]
        if section["return_steps"] is None
        else section["return_steps"],
        **{key: section[key] for key in ("discount", "episodes", "steps", "backup_steps")},
    )


def _learning(
    section: Document, derived: dict[str, Any], names: Variables, held: Array
) -> Learning:
    features, plain = np.array(derived["features"], dtype=int), names.states + names.inputs
    kernel = Kernel(**_arrays(derived["kernel"]))

    def overridden(value: Any, path: str, default: Array) -> Array:
        given = vector(value, plain, path)[held[features]]
        return np.where(given > 0, given, default)

    linear = kernel.linear_variance.copy()
    for name, slopes in (section["slopes"] or {}).items():
        row = index_of(name, names.states, "learning.slopes")
        linear[row] = overridden(slopes, f"learning.slopes.{name}", np.sqrt(linear[row])) ** 2
    deviation = vector(
        section["deviation"], names.states, "learning.deviation", np.sqrt(kernel.variance)
    )
    lengths = overridden(section["length_scales"], "learning.length_scales", kernel.length_scales)
    kernel = Kernel(deviation**2, lengths, linear)
    if section["physics"]:
        subsets = None if derived["subsets"] is None else np.array(derived["subsets"], dtype=int)
        rows = (
            each[1::2] if subsets is None else np.take_along_axis(each[1::2], subsets, 1)
            for each in (lengths, linear)
        )
        kernel = Kernel(kernel.variance[1::2], *rows, subsets=subsets)  # type: ignore[misc]
    limits = (section[key] for key in ("max_points", "max_widening", "update_every"))
    return Learning(
        section["physics"], features, kernel, np.array(derived["reach"], dtype=float), *limits
    )


def _planner(
    document: Document, names: Variables, backup: Backup, jacobian: Array | None
) -> Planner:
    keys: dict[str, Any] = {
        key: vector(value, names.states, f"planner.{key}", np.nan)
        if isinstance(value, list | dict)
        else value
        for key, value in document["planner"].items()
    }
    for key, value in keys.items():
        if isinstance(value, np.ndarray) and document["learning"]["physics"]:
            keys[key] = value[1::2]
    if jacobian is not None:
        defaults = horizons(backup, jacobian)
        for key, default in zip(("safety_horizon", "performance_horizon"), defaults, strict=True):
            keys[key] = default if keys[key] is None else keys[key]
    return Planner(**keys)


def _system(document: Document, derived: dict[str, Any], joints: JointMap) -> System:
    names, own = Variables(document), derived["equations"]
    states, inputs = names.constraints(document)
    ranges = _arrays({key: own[key] for key in ("values", "lower", "upper", "varies")})
    equations = Equations(Expression(**own["rate"]), tuple(own["names"]), **ranges)
    family = family_of(document, equations, float(derived["substep"]))
    jacobian = None if derived["jacobian"] is None else np.array(derived["jacobian"], dtype=float)
    stop_command, noise = (
        vector(document["stop_command"], names.inputs, "stop_command"),
        noise_of(document, joints),
    )
    if not inputs.contains(stop_command):
        raise InputError("stop_command: outside the input constraints")
    learning = _learning(document["learning"], derived, names, family.held)
    jitter = timing(document).jitter
    certificate = decode_certificate(derived["certificate"], family, inputs, noise, jitter)
    backup, wrapped = certificate.loop.backup, tuple((2 * np.flatnonzero(joints.wraps)).tolist())
    follows = document["safe_set"]["follows_model"] and document["learning"]["physics"]
    outline = None
    if follows and derived.get("outline"):
        # A model's plants reach as far as its confidence does.
        confidence = [document["planner"][key] for key in ("beta", "norm_bound", "delta")]
        outline = decode_outline(derived["outline"], f"{derived['basis']} {confidence}")
    return System(
        name=document["name"],
        state_names=names.states,
        input_names=names.inputs,
        family=family,
        prior=Prior(
            family, Expression(**derived["rate"]), backup.home, document["dynamics"]["linearise"]
        ),
        state_constraints=states,
        input_constraints=inputs,
        certificate=certificate,
        turns=Turns(wrapped, tuple(k for k in wrapped if k in derived.get("endless", ()))),
        outline=outline,
        stop_command=stop_command,
        noise=noise,
        timing=timing(document),
        planner=_planner(document, names, backup, jacobian),
        learning=learning,
        task=_task(document["task"], names, certificate.safe_set, noise, jacobian),
        mistaken_gravity=Expression(**added)
        if (added := derived.get("mistaken_gravity"))
        else None,
    )
