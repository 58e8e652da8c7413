"""The names in a plant file, and the vectors and polytopes written with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model.dynamics import queued_inputs
from ..core.safety.sets import Polytope
from ..errors import InputError, suggest

Document = dict[str, Any]


def index_of(name: str, names: Sequence[str], path: str) -> int:
    """The position of a name, or an error that suggests one."""
    if name not in names:
        raise InputError(f"{path}.{name}: unknown name; {suggest(name, names)}")
    return names.index(name)


def vector(value: Any, names: Sequence[str], path: str, default: Any = 0.0) -> Array:
    """A list in order or a mapping by name. What a mapping leaves out takes the default."""
    if isinstance(value, list):
        if len(value) != len(names):
            raise InputError(
                f"{path}: expected {len(names)} entries ({', '.join(names)}), got {len(value)}"
            )
        return np.array(value, dtype=float)
    result = np.array(np.broadcast_to(default, len(names)), dtype=float)
    for name, entry in (value or {}).items():
        result[index_of(name, names, path)] = entry
    if np.isnan(result).any():
        raise InputError(f"{path}.{names[int(np.isnan(result).argmax())]}: missing")
    return result


def matrix(value: Any, rows: int, columns: int, path: str) -> Array:
    """A list of rows with a known shape."""
    if value is None or len(value) != rows or any(len(row) != columns for row in value):
        found = "nothing" if value is None else f"rows of {[len(row) for row in value]}"
        raise InputError(f"{path}: expected {rows} rows of {columns} entries, got {found}")
    return np.array(value, dtype=float)


def polytope(section: Document, names: Sequence[str], path: str) -> Polytope:
    """The `bounds` and `halfspaces` of a section."""
    lower, upper = np.full((2, len(names)), [[-np.inf], [np.inf]])
    for name, (low, high) in section["bounds"].items():
        k = index_of(name, names, f"{path}.bounds")
        if not low < high:
            raise InputError(f"{path}.bounds.{name}: empty, since {low:g} is not below {high:g}")
        lower[k], upper[k] = low, high
    result = Polytope.box(lower, upper, names)
    for k, halfspace in enumerate(section["halfspaces"]):
        where, weights = f"{path}.halfspaces[{k}].coefficients", halfspace["coefficients"]
        normal = vector(weights, names, where)
        if not normal.any():
            raise InputError(f"{where}: all zero")
        label = " + ".join(f"{weight:g} {name}" for name, weight in weights.items())
        limit = halfspace["limit"]
        result = result.intersect(
            Polytope(normal[None], np.array([limit]), (f"{label} <= {limit:g}",))
        )
    return result


def require_inside(region: Polytope, point: Array, what: str) -> None:
    """Refuse a point that is not strictly inside. `what` starts the message."""
    if len(region.limits) and region.excess(point).max() >= 0:
        raise InputError(
            f"{what} is not inside '{region.labels[int(region.excess(point).argmax())]}'"
        )


class Variables:
    """The states and inputs that a file's joints define."""

    def __init__(self, document: Document) -> None:
        states, inputs = [], []
        for joint in document["joints"]:
            position = joint["position"] or joint["name"]
            states += [position, joint["velocity"] or f"{position}_rate"]
            inputs += [joint["input"]] if joint["input"] else []
        self.states, self.inputs = tuple(states), tuple(inputs)
        for names in (states + inputs, [joint["name"] for joint in document["joints"]]):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"joints: the name '{repeated[0]}' is used twice")
        if not inputs:
            raise InputError("joints: no joint has an input")
        joints = document["joints"]
        #: The inputs whose actuators lag, and the joints whose reported velocity is filtered.
        self.lagged = [
            inputs.index(each["input"]) for each in joints if each["input"] and each["lag"]
        ]
        self.filtered = [
            k
            for k, each in enumerate(joints)
            if each["velocity_filter"] and each["reports_velocity"]
        ]
        queued = queued_inputs(document["period"], document["timing"]["delay"])
        #: The coordinates of s.
        self.augmented = (
            *states,
            *(f"acting {inputs[k]}" for k in self.lagged),
            *(f"filtered {states[2 * k + 1]}" for k in self.filtered),
            *(
                f"{name} {ago} ago" if ago > 1 else f"previous {name}"
                for ago in range(queued, 0, -1)
                for name in inputs
            ),
        )

    def constraints(self, document: Document) -> tuple[Polytope, Polytope]:
        """The constraints on states, and those on inputs."""
        both, n = (
            polytope(document["constraints"], self.states + self.inputs, "constraints"),
            len(self.states),
        )
        on_state, on_input = both.normals[:, :n].any(axis=1), both.normals[:, n:].any(axis=1)
        if (on_state & on_input).any():
            label = both.labels[int((on_state & on_input).argmax())]
            raise InputError(f"constraints.halfspaces: '{label}' mixes states and inputs")
        if not on_state.any():
            raise InputError("constraints: no state is constrained")
        if both.is_empty():
            raise InputError("constraints: empty, since no point meets them all")
        states = Polytope(both.normals[:, :n], both.limits, both.labels).select(
            np.asarray(on_state)
        )
        inputs = Polytope(both.normals[:, n:], both.limits, both.labels).select(
            np.asarray(on_input)
        )
        for name, low, high in zip(self.inputs, *inputs.bounds(), strict=True):
            if not np.isfinite(high - low):
                raise InputError(f"constraints.bounds.{name}: every input needs both bounds")
        return states, inputs
