"""All that is trusted and made ahead of time, and the only way to get it: `accept`."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.remainder import Domain, Remainder
from .safe_set import SafeSet
from .sets import Polytope
from .verification.loop import BackupLoop
from .verification.verdict import Verdict, run_count, verify

#: Starts lie this share beyond the set, and must keep about as much to each limit. A repaired set
#: sits just where runs begin to fail, so without a margin some rare start would.
MARGIN = 0.01
#: The confidence at which evidence is stated.
CONFIDENCE = 0.99
# Tubes may go this multiple of the safe set's extent, where the constraints allow.
_REGION = 1.5
# Streams of random numbers. Whatever else draws runs seeds its own with a plain number.
_ACCEPTING, _CHECKING = 1, 2
# A change of velocity below this is rounding.
_CALM = 1e-6


class Evidence(NamedTuple):
    """On what a set was accepted.

    Attributes:
        runs: The independent runs, of which none failed.
        attempt: How many sets were tried in all, each on its own draws.
        margin: The margin that those runs had.
        slowest_pole: The size of the largest pole that was found on any plant and rest point.
        longest_run: In seconds, with the runs that were made longer.
    """

    runs: int
    attempt: int
    margin: float
    slowest_pole: float
    longest_run: float

    @property
    def failing_share(self) -> float:
        """With `CONFIDENCE`, no larger share of such runs fails before it ends.

        A set with a larger share passes with a chance below exp(-share runs). Attempt k gets
        1 / (k (k + 1)) of the risk, so that trying again and again cannot raise it.
        """
        risk = (1 - CONFIDENCE) / (self.attempt * (self.attempt + 1))
        return -math.log(risk) / self.runs


@dataclass(frozen=True, eq=False)
class Certificate:
    """`loop` holds the plants, the backup gain and the observer, and does not depend on the set.

    All other fields follow from the set. So another set for the same loop is another certificate,
    under which the observer runs on and models stay valid.

    Attributes:
        region: Where tubes must stay: the loop's constraints, closed off where `remainder` ends.
        evidence: None for a release that kept none.
        number: 0 for the plant file's, else the version of the model that it was made for. That
            is negated if it holds for more than the model's plants: all that the file should have.
    """

    loop: BackupLoop
    safe_set: SafeSet
    region: Polytope
    remainder: Remainder
    evidence: Evidence | None
    number: int = 0

    def check(self, seed: int = 0) -> Verdict:
        """Further runs, from the set's own boundary and with no margin, on draws of their own."""
        return verify(self.loop, self.safe_set, _draws(_CHECKING, seed))

    def shaken_by(self, shaking: Array) -> "Certificate":
        """One to `check` with at least this `Plants.shaking`. Itself, if it was tried with that."""
        own = self.loop.plants
        if (shaking <= own.shaking + _CALM).all():
            return self
        plants = replace(own, shaking=np.maximum(shaking, own.shaking))
        return replace(self, loop=replace(self.loop, plants=plants))


def accept(
    loop: BackupLoop,
    propose: Callable[[Verdict | None], SafeSet],
    names: tuple[str, ...],
    margin: float = MARGIN,
    linear: bool = False,
) -> Certificate:
    """The certificate of the first proposed set that passes runs which nobody has seen before.

    Args:
        loop: The plants and the policy.
        propose: Gives a set, from the verdict on its last one. It raises to give up.
        names: Those of the physical states.
        margin: See `MARGIN`. A set that was never repaired needs none.
        linear: Whether tubes use linear equations, whose remainder is zero everywhere.
    """
    refused = None
    for attempt in itertools.count(1):
        safe_set = propose(refused)
        if safe_set.backup is not loop.backup:
            raise ValueError("the proposed set is for another backup policy")
        verdict = verify(loop, safe_set, _draws(_ACCEPTING, attempt), margin)
        if not verdict.failed.any():
            break
        refused = verdict
    runs, family = verdict.runs, loop.plants.span
    longest = float(runs.steps.max() * family.dynamics.period)
    evidence = Evidence(run_count(loop), attempt, margin, float(runs.poles.max()), longest)
    domain, closed = _domain(loop, safe_set, names)
    region = loop.constraints if linear else loop.constraints.intersect(closed)
    return Certificate(
        loop, safe_set, region, Remainder.sample(family, loop.period, domain), evidence
    )


def _draws(stream: int, number: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(number, spawn_key=[stream]))


def _domain(loop: BackupLoop, safe_set: SafeSet, names: tuple[str, ...]) -> tuple[Domain, Polytope]:
    """The box in which remainders are sampled, and its sides on x that no constraint implies."""
    backup, n, (low, high) = loop.backup, len(names), loop.constraints.bounds()
    wide = backup.home[:n] + _REGION * (safe_set.extent[:, :n] - backup.home[:n])
    lower, upper = np.hstack([safe_set.extent, backup.input_bounds])
    lower[:n], upper[:n] = np.maximum(wide[0], low), np.minimum(wide[1], high)
    rests = safe_set.sample_rests(np.random.default_rng(0))[:, backup.family.held]
    sides = np.where(wide[0] > low, wide[0], -np.inf), np.where(wide[1] < high, wide[1], np.inf)
    return Domain(lower, upper, rests, backup.free), Polytope.box(*sides, names)
