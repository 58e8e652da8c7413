"""Finds a plant's time, states and inputs among the columns of a table."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...errors import InputError, suggest
from .declared import Declared
from .held import Held, sane
from .log import EFFORT, Log, Selection
from .signals import rising
from .table import Table

TIME, POSITION, VELOCITY, INPUT = "time", "position", "velocity", "input"


def _words(text: str) -> set[str]:
    return set(text.split())


# The first kind that a heading mentions is its kind: `q_dot` is a velocity, and `pos_time` a time.
_KINDS = {
    TIME: _words("time t timestamp stamp"),
    VELOCITY: _words("vel velocity v speed rate omega w dq qd qdot dot"),
    INPUT: _words("tau torque effort force u input voltage"),
    POSITION: _words("pos position q angle theta x"),
}
_MEASURED = _words("meas measured actual act raw")
_COMMANDED = _words("cmd command commands commanded con control ctrl")
_PLAIN = _words("joint j states state motor axis")
_DEGREE, _TURN = math.pi / 180, 2 * math.pi
_UNITS = {
    TIME: {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9},
    POSITION: {
        "rad": 1, "m": 1, "deg": _DEGREE, "degrees": _DEGREE, "°": _DEGREE, "rev": _TURN,
        "cm": 1e-2, "mm": 1e-3,
    },
    INPUT: {"n": 1, "nm": 1, "v": 1, "a": 1, "mnm": 1e-3, "ncm": 1e-2, "mv": 1e-3, "ma": 1e-3},
}  # fmt: skip
_UNITS[VELOCITY] = {f"{unit}/s": size for unit, size in _UNITS[POSITION].items()} | {
    "rpm": _TURN / 60
}
# Velocities that differ from the positions' slope by more than this factor are in another unit.
_MISMATCH = 1.5


class _Wanted(NamedTuple):
    """A variable of the plant file. `joint` counts from 0."""

    name: str
    kind: str
    joint: int


def _tokens(text: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def _split_unit(heading: str, kind: str) -> tuple[str, str]:
    """A heading's name and unit. Only brackets can hold a unit that is not known."""
    if found := re.fullmatch(r"(.*?)\s*[\[(]([^\d\])][^\])]*)[\])]", heading):
        return found[1], re.sub(r"[ .*·-]", "", found[2].lower())
    name = heading.lower()
    for unit in sorted(_UNITS[kind], key=len, reverse=True):
        if found := re.fullmatch(rf"(.+)[_ /]{unit.replace('/', '(?:/|_per_|_|p)')}", name):
            return heading[: len(found[1])], unit
    return heading, ""


def _fitness(heading: str, wanted: _Wanted, joint: set[str], efforts: bool) -> int:
    """How well a heading fits; 0 for not at all. `joint` has the words that may name the joint.

    A heading with any other word, such as `des`, `filt` or `fric`, is not what was measured.
    """
    words = _tokens(_split_unit(heading, wanted.kind)[0])
    rest, exact = words - _MEASURED - _COMMANDED, _tokens(wanted.name)
    kinds = [kind for kind, known in _KINDS.items() if known & rest]
    kinds.append(INPUT if words & _COMMANDED else POSITION)
    others = rest - _PLAIN - set().union(*_KINDS.values())
    if rest != exact and (kinds[0] != wanted.kind or others != joint or not rest - _PLAIN):
        return 0
    liked, disliked = _MEASURED, _COMMANDED
    if wanted.kind == INPUT and not efforts:
        liked, disliked = disliked, liked
    elif words & disliked:
        return 0
    return 4 + 2 * bool(words & liked) - 2 * bool(words & disliked) + (rest == exact)


def _guess(table: Table, wanted: _Wanted, declared: Declared, efforts: bool) -> list[int]:
    """The columns that fit best."""
    joints = declared.joints
    labels: list[set[str]] = [set()]
    if wanted.kind != TIME:
        lowest = 0 if any("0" in _tokens(name) for name in table.names) else 1
        names = joints.names[wanted.joint], declared.states[2 * wanted.joint]
        labels = [_tokens(name) - _PLAIN - _KINDS[POSITION] for name in names]
        labels = [label for label in labels if label] + [{str(wanted.joint + lowest)}]
        alone = len(joints.driven if wanted.kind == INPUT else joints.names) == 1
        labels += [set()] * alone
    fits = [max(_fitness(name, wanted, each, efforts) for each in labels) for name in table.names]
    return [k for k, fit in enumerate(fits) if fit == max(fits) > 0]


def _given(table: Table, text: str, names: list[str]) -> dict[str, tuple[int, str]]:
    """Each `NAME=COLUMN[:UNIT]` of `--columns`, as the column's index and the unit."""
    given = {}
    for entry in filter(str.strip, text.split(",")):
        name, equals, column = (part.strip() for part in entry.partition("="))
        if not equals or name not in names:
            raise InputError(
                f"--columns: expected NAME=COLUMN, got '{entry}'; {suggest(name, names)}"
            )
        unit = ""
        if column not in table.names and ":" in column:
            column, _, unit = column.rpartition(":")
        found = [k for k, each in enumerate(table.names) if column in (each, each.split(" [")[0])]
        if not found and column.isdecimal() and 1 <= int(column) <= len(table.names):
            found = [int(column) - 1]
        if len(found) != 1:
            problem = "is there twice; give its number" if found else "is missing"
            raise InputError(
                f"{table.path}: the column '{column}' {problem}; {suggest(column, table.names)}"
            )
        given[name] = found[0], unit.lower()
    return given


def _choose(
    table: Table, declared: Declared, selection: Selection
) -> dict[_Wanted, tuple[int, float]]:
    """For each variable, its column and the size of its unit. A velocity may have none."""
    chosen = dict[_Wanted, tuple[int, float]]()
    variables = [_Wanted(TIME, TIME, 0)]
    for k, name in enumerate(declared.states):
        variables.append(_Wanted(name, VELOCITY if k % 2 else POSITION, k // 2))
    for name, joint in zip(declared.inputs, declared.joints.driven, strict=True):
        variables.append(_Wanted(name, INPUT, int(joint)))
    given = _given(table, selection.columns, [each.name for each in variables])
    for wanted in variables:
        column, unit = given.get(wanted.name, (-1, ""))
        if column < 0:
            taken = [k for k, _ in [*given.values(), *chosen.values()]]
            found = _guess(table, wanted, declared, selection.input == EFFORT)
            found = [k for k in found if k not in taken]
            if not found and wanted.kind == VELOCITY:
                continue
            if len(found) != 1:
                listed = [table.names[k] or k + 1 for k in found or range(len(table.names))]
                raise InputError(
                    f"{table.path}: cannot tell which of the columns {listed} is {wanted.name}. "
                    f"Name it, as in --columns {wanted.name}={listed[0]}"
                )
            column = found[0]
        units = _UNITS[wanted.kind]
        unit = unit or _split_unit(table.names[column], wanted.kind)[1]
        if unit and unit not in units:
            raise InputError(
                f"{table.path}: '{unit}' is no unit of a {wanted.kind}; {suggest(unit, units)}. "
                f"Give it as in --columns {wanted.name}={column + 1}:{next(iter(units))}"
            )
        chosen[wanted] = column, units.get(unit, 1.0)
    return chosen


def _check_units(log: Log, declared: Declared) -> None:
    """A table seldom states its units, but its velocities must be the slope of its positions."""
    step = max(round(declared.period / log.usual), 1)
    moved = np.diff(declared.unwrapped(log.positions)[::step], axis=0)
    integral = Held(log.times, log.velocities, 0.0).integrals(log.times[::step])[1]
    whole = np.diff(log.times[::step]) < 2 * step * log.usual
    for k in np.flatnonzero(~declared.unreported):
        ours, theirs = moved[whole, k], np.diff(integral[:, k])[whole]
        product, squares = ours @ theirs, np.array([ours @ ours, theirs @ theirs])
        # Only if they are closely related, since noise alone has no ratio.
        if (
            product**2 > 0.8 * squares.prod()
            and not 1 / _MISMATCH < product / squares[0] < _MISMATCH
        ):
            position, velocity = declared.states[2 * k : 2 * k + 2]
            raise InputError(
                f"{log.path}: {velocity} is {product / squares[0]:.3g} times the slope of "
                f"{position}, so a unit differs. Give it as in --columns {position}=COLUMN:deg"
            )


def read_columns(path: Path, declared: Declared, selection: Selection) -> Log:
    """A table's readings, which are taken to have the signs and offsets of the robot's driver."""
    if selection.input not in ("", EFFORT):
        raise InputError(f"{path}: a table has no topics; name its inputs with --columns")
    table, joints, period = Table(path), declared.joints, declared.period
    chosen = _choose(table, declared, selection)
    columns, sizes = zip(*chosen.values(), strict=True)
    rows = table.read(list(columns))
    count, rows = len(rows), rows[np.isfinite(rows[:, 0])]
    if len(rows) > 1 and np.median(np.diff(rows[:, 0])) < 0:
        rows = rows[::-1]
    rows = (rows - np.eye(len(columns))[0] * rows[:1, :1]) * sizes
    rows[:, 1:] = sane(rows[:, 1:])
    values: dict[str, Array] = {
        kind: np.full((len(rows), len(joints.names)), np.nan) for kind in _KINDS
    }
    for wanted, column in zip(chosen, rows.T, strict=True):
        values[wanted.kind][:, wanted.joint] = column
    times, inputs = rows[:, 0], joints.efforts(values[INPUT][:, joints.driven])
    # An export of several topics fills only some of the cells in each row.
    read, sent = (
        np.flatnonzero(np.isfinite(each).all(axis=1)) for each in (values[POSITION], inputs)
    )
    if min(len(read), len(sent)) > 1:
        rising(times, period)
        read, sent = (each[rising(times[each], period)] for each in (read, sent))
    if min(len(read), len(sent)) < 2:
        raise InputError(f"{path}: fewer than two rows have a new time, positions and inputs")
    if (skipped := count - len(np.union1d(read, sent))) > 0:
        table.notes.append(
            f"{skipped} rows with empty cells or a time that does not rise were left out"
        )
    headings = {each: table.names[k] or f"column {k + 1}" for each, (k, _) in chosen.items()}
    measured = any(
        _tokens(headings[each]) & (_MEASURED | {EFFORT})
        and not _tokens(headings[each]) & _COMMANDED
        for each in chosen
        if each.kind == INPUT
    )
    commanded = not (measured or selection.input == EFFORT)
    log = Log(
        path,
        ", ".join(f"{heading} as {each.name}" for each, heading in headings.items()),
        times[read],
        joints.signs * (values[POSITION][read] - joints.offsets),
        joints.signs * values[VELOCITY][read],
        Held(times[sent], inputs[sent], 1.5 * period * commanded),
        commanded,
        list(values[POSITION][read].T),
        table.notes,
    )
    _check_units(log, declared)
    return log
