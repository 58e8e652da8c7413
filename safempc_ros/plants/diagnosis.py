"""Finds the declaration that leaves a plant without a safe set, and a value that would pass."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.design.search import Effort
from ..errors import SafeMpcError
from .design import Design
from .equations import Equations
from .settings import timing
from .variables import Document

# The shares of a declaration that are tried, largest first. The least shows if it matters at all.
_SHARES, _LEAST_SHARE = (0.75, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05), 0.02
# A value that barely passes would take many rounds. The next smaller one is quicker to find.
_MOST_SEARCHES, _ROUNDS = 8, 15
_FORCES = ("unknown_force", "unknown_acceleration")


class _Change(NamedTuple):
    key: str
    value: Any
    document: Document
    equations: Equations


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(item) for name, item in value.items()}
    return [_rounded(item) for item in value] if isinstance(value, list) else float(f"{value:.2g}")


def _scaled(value: Any, share: float) -> Any:
    if isinstance(value, dict):
        return {name: item * share for name, item in value.items()}
    return (np.array(value) * share).tolist()


def _changes(document: Document, equations: Equations, share: float) -> Iterator[_Change]:
    """Each declaration in turn, at a share of its size."""
    paths: dict[str, tuple[Any, ...]] = {
        f"timing.{key}": ("timing", key) for key in ("jitter", "delay")
    }
    for k, joint in enumerate(document["joints"]):
        for key in (
            "max_acceleration",
            "velocity_filter",
            "resolution",
            "bias",
            "dry_friction",
            "lag",
        ):
            paths[f"{key} of joint '{joint['name']}'"] = "joints", k, key
    for title, (*parents, last) in (paths | {"noise": ("noise",)}).items():
        section = changed = copy.deepcopy(document)
        changed["timing"]["jitter"] = timing(document).jitter
        for parent in parents:
            section = section[parent]
        if section[last]:
            section[last] = _rounded(_scaled(section[last], share))
            yield _Change(title, section[last], changed, equations)
    # Forces on several joints tend to do the same harm, so no single one would show.
    changed, forces = copy.deepcopy(document), {}
    for joint, key in itertools.product(changed["joints"], _FORCES):
        if joint[key]:
            joint[key] = forces[joint["name"]] = _rounded(joint[key] * share)
    if forces:
        yield _Change("the joints' unknown forces", forces, changed, equations)
    middle, radius = (
        (equations.lower + equations.upper) / 2,
        (equations.upper - equations.lower) / 2,
    )
    for k in np.flatnonzero(radius).tolist():
        narrower = np.where(np.arange(len(radius)) == k, share * radius, radius)
        ends = replace(equations, lower=middle - narrower, upper=middle + narrower)
        value = [float(f"{end[k]:.3g}") for end in (ends.lower, ends.upper)]
        yield _Change(f"dynamics.parameters.{equations.names[k]}.range", value, document, ends)


def _passing(changes: Iterable[_Change], progress: Callable[[str], object]) -> Iterator[_Change]:
    """The changes after which a safe set is found, as far as a few searches show."""
    searches = 0
    for change in changes:
        progress(f"none found; trying {change.key} = {change.value}")
        try:
            design = Design(change.document, change.equations)
            # Most changes fail here already, which is quick.
            search = design.search(progress, Effort(_ROUNDS))
            searches += 1
            design.certify(search)
            yield change
        except SafeMpcError:
            pass
        if searches == _MOST_SEARCHES:
            return


def diagnose(document: Document, equations: Equations, progress: Callable[[str], object]) -> str:
    """A sentence on the mildest single change after which a safe set is found."""
    drastic = list(_passing(_changes(document, equations, _LEAST_SHARE), progress))
    if not drastic:
        return (
            "No single declaration is the cause. Check constraints, the weights of backup, the "
            "period and the ranges of dynamics.parameters"
        )
    suspects = {change.key for change in drastic}
    milder = (
        change
        for share in _SHARES
        for change in _changes(document, equations, share)
        if change.key in suspects
    )
    change = next(_passing(milder, progress), drastic[0])
    return f"The cause is {change.key}: with {change.value} there is a safe set"
