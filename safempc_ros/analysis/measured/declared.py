"""What a plant file says, without its safe set: a rig is measured before it has one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...plants.equations import read_equations
from ...plants.joints import JointMap
from ...plants.loader import find_plant, overridden
from ...plants.variables import Document, Variables, vector
from ...plants.yaml_reader import read_yaml


class Declared:
    """`folder` is the plant file's.

    Attributes:
        equations: dx/dt of the physical state, the input and the parameters, with their ranges.
        spans: The width of each input's limits.
        unreported: For each joint, whether its velocity is not to be read.
        filtered: For each joint, whether its driver filters the velocity.
        lags: The lowest and the highest time constant of each input.
    """

    def __init__(self, document: Document, folder: Path) -> None:
        self.document, self.equations = document, read_equations(document, folder)
        self.period: float = document["period"]
        self.delay: float = document["timing"]["delay"]
        names, joints = Variables(document), document["joints"]
        self.states, self.inputs = names.states, names.inputs
        setpoint = vector(document["backup"]["setpoint"], names.states, "backup.setpoint")
        self.joints = JointMap(document, setpoint)
        self.spans = np.ptp(names.constraints(document)[1].bounds(), axis=0)
        reported = np.array([joint["reports_velocity"] for joint in joints])
        self.unreported = self.joints.estimated | ~reported
        self.filtered = np.array([bool(joint["velocity_filter"]) for joint in joints])
        self.lags = np.array([joints[k]["lag"] or [0.0, 0.0] for k in self.joints.driven])

    @classmethod
    def read(cls, name: str | Path, overrides: Mapping[str, Any] | None = None) -> "Declared":
        """From a shipped plant or a file."""
        path = find_plant(name)
        try:
            return cls(overridden(read_yaml(path), overrides or {}), path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def unwrapped(self, positions: Array) -> Array:
        """Finite positions over time, without the jumps of joints that wrap."""
        return np.where(self.joints.wraps, np.unwrap(positions, axis=0), positions)
