"""What a model says about each parameter, for people."""

from math import floor, log10
from typing import NamedTuple

import numpy as np

from ..core.model.learned import Model
from ..core.safety.bounds import widest_beta
from ..core.safety.system import System

# A verdict names at most so many parameters.
_SHOWN = 3
# An interval that was only cut to its range says nothing new.
_NARROWER = 0.9


class Estimate(NamedTuple):
    """A parameter lies within `margin` of `value`. It was declared from `lower` to `upper`."""

    name: str
    value: float
    margin: float
    lower: float
    upper: float

    @property
    def ends(self) -> tuple[float, float]:
        """Of its interval."""
        return self.value - self.margin, self.value + self.margin

    @property
    def determined(self) -> bool:
        """Whether the interval is clearly narrower than the declared range, or leaves it."""
        return self.outside or 2 * self.margin < _NARROWER * (self.upper - self.lower)

    @property
    def outside(self) -> bool:
        """Whether all of the interval is outside the declared range."""
        return self.value + self.margin < self.lower or self.value - self.margin > self.upper

    @property
    def warning(self) -> str:
        """Empty unless it is outside."""
        if not self.outside:
            return ""
        if self.lower == self.upper:
            return f"{self} is not declared: set the joint's `dry_friction`"
        return f"{self} is outside its range, {self.lower:g} to {self.upper:g}"

    def __str__(self) -> str:
        if not self.determined:
            return f"{self.name} is not determined by the data"
        exponent = floor(log10(self.margin / 2)) if self.margin > 0 else -9
        digits = max(-exponent, 0)
        return f"{self.name} {self.value:.{digits}f} ± {self.margin:.{digits}f}"


def summary(found: list[Estimate]) -> str:
    """One short line: those that the data narrows most, and how many others there are."""
    determined = [each for each in found if each.determined and not each.outside]
    shown = sorted(determined, key=lambda each: each.margin / (each.upper - each.lower))[:_SHOWN]
    parts = [str(each) for each in determined if each in shown]
    if more := len(determined) - len(shown):
        parts.append(f"{more} more")
    unknown = [each for each in found if not each.determined]
    if len(unknown) > 1:
        parts.append(f"{len(unknown)} parameters are not determined by the data")
    return ", ".join([*parts, *(map(str, unknown) if len(unknown) == 1 else ())])


def estimates(system: System, model: Model) -> list[Estimate]:
    """Each parameter that can be learned, with the interval that the controller allows for."""
    family, physics = system.family, model.physics
    if physics is None:
        return []
    beta = widest_beta(system, model)
    margins = beta * np.sqrt(np.abs(physics.covariance.diagonal()))
    names, ranges = list(family.names), np.column_stack([family.lower, family.upper])
    names[family.forces] = [f"dry friction of {system.state_names[2 * k]}" for k in family.driven]
    ranges[family.forces] = family.friction
    # The declared friction includes breakaway, so a lower one in motion is no surprise.
    ranges[family.forces, 0] = 0.0
    return [
        Estimate(names[k], *map(float, (physics.mean[k], margins[k], *ranges[k])))
        for k in np.flatnonzero(margins > 0)
    ]
