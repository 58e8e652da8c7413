"""Opens recordings of any kind, and gives a plant's transitions in them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.model.learned import Transitions
from ...core.safety.system import System
from ...errors import InputError
from ...plants.loader import Plant
from ..bag import Bag
from .columns import read_columns
from .declared import Declared
from .log import Log, Selection
from .motion import Motion
from .resample import SPARSEST, resample
from .signals import Signals
from .topics import read_topics

_BAG_SUFFIXES = (".mcap", ".db3", ".zstd", ".yaml", ".bag")
# A step that the prior misses by this share of the safe set's width is a reset, not physics.
_JUMP = 0.25
# A delay counts as found at this many standard errors from the declared one.
_SURE = 4


class Extract(NamedTuple):
    """One recording's transitions, where they came from, and what was missing."""

    path: Path
    transitions: Transitions
    source: str
    notes: list[str]


def open_recording(path: Path, declared: Declared, selection: Selection) -> Log:
    """The readings and inputs in a bag or a table."""
    if _is_table(path):
        return read_columns(path, declared, selection)
    bag = Bag(path)
    return read_topics(bag, Signals(bag, declared), declared, selection)


def _is_table(path: Path) -> bool:
    if not path.is_file() or path.suffix in _BAG_SUFFIXES:
        return False
    with path.open("rb") as file:
        return not file.read(6).startswith((b"\x89MCAP", b"SQLite", b"\x28\xb5\x2f\xfd", b"#ROSB"))


def _open(path: Path, declared: Declared, system: System, selection: Selection) -> Log | Extract:
    """The controller's own transitions if there are any, since they have the exact timing."""
    if _is_table(path):
        return read_columns(path, declared, selection)
    bag = Bag(path)
    signals = Signals(bag, declared, system)
    if len(signals.transitions) == 1 and not (selection.states or selection.input):
        ((topic, own),) = signals.transitions.items()
        source = f"the controller's own, on {topic}"
        return Extract(bag.path, Transitions.stack(own), source, bag.notes)
    return read_topics(bag, signals, declared, selection)


def _why_none(log: Log, declared: Declared) -> str:
    period, names = declared.period, declared.joints.names
    if log.usual > SPARSEST * period:
        hint = (
            "" if log.path.is_dir() else ". If a table's time is in ms, add --columns time=NAME:ms"
        )
        return f"its readings are {log.usual:.3g} s apart, more than the period{hint}"
    for what, values in (("positions", log.positions), ("inputs", log.inputs.values)):
        if not np.isfinite(values).all(axis=1).any():
            return f"its {what} are never all finite"
    absent = ~np.isfinite(log.velocities).any(axis=0) & ~declared.unreported
    if absent.any():
        return (
            f"it has no velocity of {names[int(absent.argmax())]}. If the rig reports none, set "
            "that joint's reports_velocity: false"
        )
    return "its readings and its inputs never last for a period together"


def _transitions(log: Log, declared: Declared, system: System, delay: float) -> Extract:
    prior, notes = system.prior, list(log.notes)
    transitions, dropped = resample(log, declared, system, delay * log.commanded)
    if not len(transitions):
        raise InputError(
            f"{log.path}: no transition of {prior.period:g} s from {log.source}: "
            + _why_none(log, declared)
        )
    # The first periods only fill the queue of inputs, and the last is cut.
    if dropped > delay / prior.period + 2:
        notes.append(
            f"{dropped} of {dropped + len(transitions)} periods gave no transition, for lack of "
            "a reading or an input"
        )
    lower, upper = system.terminal.extent
    missed = np.abs(transitions.following - prior.predict(transitions.point))[:, ::2]
    jumps = (missed > _JUMP * (upper - lower)[: prior.outputs : 2]).any(axis=1)
    if 0 < jumps.sum() <= 0.05 * len(jumps):
        notes.append(f"{jumps.sum()} jumps in position were left out")
        transitions = transitions[~jumps]
    return Extract(log.path, transitions, log.source, notes)


def _acting_delay(declared: Declared, jitter: float, logs: list[Log]) -> float:
    """The declared delay, unless the commands surely act at another time than it allows."""
    if logs := [log for log in logs if log.commanded]:
        (found,), (error,) = Motion(declared, logs)["delay"]
        if (
            abs(found - declared.delay) > max(_SURE * error, jitter)
            and error < declared.period / _SURE
        ):
            return max(round(float(found), 4), 0.0)
    return declared.delay


def extract(
    plant: Plant, paths: list[Path], tests: list[Path], selection: Selection
) -> tuple[list[Extract], list[Extract], float]:
    """The transitions to learn from and to test on, and the delay that they allow for.

    The test recordings have no say in that delay.
    """
    declared, system = Declared(plant.settings.document, plant.path.parent), plant.system
    opened = [_open(path, declared, system, selection) for path in [*paths, *tests]]
    logs = [each for each in opened[: len(paths)] if isinstance(each, Log)]
    delay = _acting_delay(declared, system.timing.jitter, logs)
    extracts = [
        _transitions(each, declared, system, delay) if isinstance(each, Log) else each
        for each in opened
    ]
    return extracts[: len(paths)], extracts[len(paths) :], delay
