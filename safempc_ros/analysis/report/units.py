"""Names with their units, for axes. A plant file that gives none is taken to follow ROS: SI."""

from ...plants.variables import Document, Variables

_EFFORTS = {"rad": "N m", "m": "N", "rad or m": "N m or N"}


def _per_second(unit: str, power: str = "") -> str:
    return " or ".join(f"{each}/s{power}" for each in unit.split(" or "))


class Units:
    """Of every state, input and parameter, and of each joint's unknown force."""

    def __init__(self, document: Document) -> None:
        names, declared = Variables(document), document["dynamics"]["parameters"]
        self._units = {name: entry["unit"] for name, entry in declared.items()}
        self._forces = []
        for k, joint in enumerate(document["joints"]):
            position, speed = names.states[2 * k : 2 * k + 2]
            unit = joint["unit"] or ("rad" if joint["wrap"] else "rad or m")
            self._units |= {position: unit, speed: _per_second(unit), f"{position} bias": unit}
            if name := joint["input"]:
                effort = joint["input_unit"] or _EFFORTS.get(unit)
                self._units |= {name: effort, f"dry friction of {position}": effort}
                self._units[f"{name} lag"] = "s"
                self._forces.append(_label(f"force on {position}", effort))
            else:
                self._forces.append(_label(f"acceleration of {position}", _per_second(unit, "²")))

    def __call__(self, name: str, between: str = " ") -> str:
        """The label of a state, an input or a parameter."""
        return _label(name, self._units.get(name), between)

    def force(self, joint: int) -> str:
        """The label of a joint's unknown force."""
        return self._forces[joint]


def _label(name: str, unit: str | None, between: str = "\n") -> str:
    return f"{name}{between}({unit})" if unit else name
