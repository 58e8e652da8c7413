"""The learned part of the dynamics, g, and the data it is learned from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .force import Force
from .gp import Posterior


@dataclass(frozen=True, eq=False)
class Physics:
    """A Gaussian posterior over the family's parameters.

    The entries of the family's forces hold the dry friction, which is not negative.
    """

    mean: Array
    covariance: Array
    names: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Model:
    """What is believed about one step, with its calibration.

    With `physics`, a step is the family's at the learned parameters and force, plus one output of
    the posterior per joint: a change of velocity that builds up evenly over the period. Without, it
    is the paper's: the prior's step, plus one output per physical state.

    Attributes:
        posterior: The Gaussian process over what the equations leave.
        scale: The factor, at least 1, by which validation widened each of its outputs.
        disturbance: Per physical state, the deviation that neither it nor the sensors explain.
        plant: The fingerprint of the system it was made for.
        version: 0 for the prior alone; each update adds one.
        validation: The version of the last model in its line that passed validation.
        coverage: The share of held-out transitions inside its interval, NaN if there were none.
        force: What was learned of the unknown forces. Without it, their declared bounds hold.
    """

    posterior: Posterior
    scale: Array
    disturbance: Array
    plant: str
    version: int = 0
    validation: int = 0
    coverage: float = float("nan")
    physics: Physics | None = None
    force: Force | None = None

    @property
    def found_forces(self) -> Array:
        """`Force.bound`, or 0 for each joint."""
        return self.force.bound if self.force else np.zeros(len(self.disturbance) // 2)

    def effect(self, period: float) -> Array:
        """What a unit of each of the posterior's outputs adds to the next physical state."""
        eye = np.eye(len(self.scale))
        return eye if self.physics is None else np.kron(eye, [[period / 2], [1.0]])


class Transition(NamedTuple):
    """One period between two fresh states.

    Its physical states are readings, not estimates, since those would echo the model. Where the
    sensors report nothing, the entry is a guess. So are the hidden states.

    Attributes:
        point: The state and the input that was applied, z = (s, u).
        following: The physical state one period later.
        slip: The change of input times the seconds by which it was late.
        breach: Whether `following` was outside the certified tube.
        alarm: Whether this breach was the one that withdrew trust in the model.
    """

    point: Array
    following: Array
    slip: Array
    breach: bool = False
    alarm: bool = False


@dataclass(frozen=True, eq=False)
class Transitions:
    """The fields of `Transition`, with one row each, oldest first."""

    point: Array
    following: Array
    slip: Array
    breach: Array
    alarm: Array

    @classmethod
    def stack(cls, transitions: Sequence[Transition]) -> "Transitions":
        """Join single transitions."""
        return cls(*(np.array([row[i] for row in transitions]) for i in range(5)))

    @classmethod
    def join(cls, parts: Sequence["Transitions"]) -> "Transitions":
        """One after the other."""
        return cls(
            *(
                np.concatenate([getattr(part, field.name) for part in parts])
                for field in fields(cls)
            )
        )

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, rows: Array | slice) -> "Transitions":
        return Transitions(*(getattr(self, field.name)[rows] for field in fields(self)))
