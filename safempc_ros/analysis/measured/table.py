"""Reads a table of numbers as loggers, scripts and spreadsheets save it."""

import csv
import itertools
import math
import re
import unicodedata
from array import array
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...files import encoding_of

_DELIMITERS = "\t;,| "
_LINES_TO_GUESS_FROM = 200
_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "none", "null"}
_GROUPED = re.compile(r"[-+]?\d{1,3}(,\d{3})+(\.\d*)?")
_UNIT = re.compile(r"-?|[\[(].*|.*/s|[mµun]?s|sec|[mc]?m|rad|deg|°|rev|rpm|m?[VA]|m?N\W?m?")
_CLOCK = re.compile(r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T /])?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)Z?")


def _number(text: str, comma: bool) -> float:
    """A cell's value, NaN if it is marked as missing. `comma` says if that marks decimals."""
    if not comma:
        try:
            return float(text)
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", text).strip().strip("'").replace("\u2212", "-")
    if text.lower() in _MISSING:
        return math.nan
    if clock := _CLOCK.fullmatch(text):
        year, month, day = (int(part or 0) for part in clock.groups()[:3])
        date = datetime(year, month, day, tzinfo=timezone.utc).timestamp() if year else 0
        return date + 3600 * int(clock[4]) + 60 * int(clock[5]) + float(clock[6].replace(",", "."))
    text = re.sub(r"(?<=\d)[ '](?=\d{3})", "", text)
    if comma:
        return float((text.replace(".", "") if "," in text else text).replace(",", "."))
    return float(text.replace(",", "") if _GROUPED.fullmatch(text) else text)


def _is_number(text: str) -> bool:
    try:
        return not math.isnan(_number(text, comma=True))
    except ValueError:
        return bool(_GROUPED.fullmatch(text.strip()))


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip().lower() not in _MISSING]
    return 2 * sum(map(_is_number, filled)) > max(len(filled), 2)


def _split(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class Table:
    """`names` has each column's heading, with the unit from a row below it in brackets."""

    def __init__(self, path: Path) -> None:
        self.path, self.notes = path, list[str]()
        with path.open("rb") as file:
            self._encoding = encoding_of(file.read(1 << 16))
        head = list(itertools.islice(self._lines(), _LINES_TO_GUESS_FROM))
        try:
            splits = {each: list(_split(iter(head), each)) for each in _DELIMITERS}
        except csv.Error as error:
            raise InputError(f"{path}: not a table ({error})") from None
        counts = {each: sum(map(_is_data, rows)) for each, rows in splits.items()}
        if not any(counts.values()):
            raise InputError(f"{path}: neither a bag nor a table with rows of numbers")
        # Decimal commas can pass for delimiters too, which is why the comma comes late.
        self._delimiter = next(each for each in counts if 2 * counts[each] > max(counts.values()))
        rows = splits[self._delimiter]
        data = [row for row in rows if _is_data(row)]
        width = int(np.median([len(row) for row in data]))
        self._first = next(k for k, row in enumerate(rows) if _is_data(row) and len(row) >= width)
        self.names = self._headings(rows[: self._first], data, width)
        cells = [cell.strip() for row in data for cell in row if not _CLOCK.fullmatch(cell.strip())]
        self._comma = any("," in cell and not _GROUPED.fullmatch(cell) for cell in cells)
        if not self._comma and not any("." in cell for cell in cells):
            self._comma = any(re.fullmatch(r"-?0,\d+", cell) for cell in cells)
            if not self._comma and (unclear := [cell for cell in cells if "," in cell]):
                raise InputError(
                    f"{path}: the comma in {unclear[0]} may mark decimals or thousands; save the "
                    "file with decimal points"
                )

    def _lines(self) -> Iterator[str]:
        with self.path.open(encoding=self._encoding, errors="replace") as file:
            for line in file:
                yield line.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")

    @staticmethod
    def _headings(above: list[list[str]], data: list[list[str]], width: int) -> list[str]:
        filled = max(sum(bool(cell.strip()) for cell in row) for row in data)
        rows = []
        for row in above:
            # NumPy and MATLAB write the heading as a comment.
            cells = [" ".join(cell.split()) for cell in row[row[:1] in (["#"], ["%"]) :]]
            if 2 * sum(map(bool, cells)) > filled:
                rows.append([cells[0].lstrip("#% "), *cells[1:], *[""] * width][:width])
        if not rows:
            return [""] * width
        if len(rows) == 1 or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in rows[-1]) <= width:
            return rows[-1]
        units = (unit.strip("[]()- ") for unit in rows[-1])
        return [f"{a} [{b}]" if b else a for a, b in zip(rows[-2], units, strict=True)]

    def read(self, columns: list[int]) -> Array:
        """These columns, NaN where a cell is empty. Rows of text are left out."""
        numbers, odd, short = array("d"), [], []
        try:
            for line, row in enumerate(_split(self._lines(), self._delimiter), 1):
                if line <= self._first or not "".join(row).strip() or row[0].startswith("#"):
                    continue
                if len(row) > len(self.names) and "".join(row[len(self.names) :]).strip():
                    odd.append(line)
                    continue
                try:
                    values = [_number(row[k], self._comma) for k in columns]
                except (ValueError, IndexError):
                    self._refuse_text(line, row, columns)
                    odd.append(line)
                    continue
                numbers.extend(values)
                short = [line] * (len(row) < len(self.names))
        except csv.Error as error:
            raise InputError(f"{self.path}: not a table ({error})") from None
        if odd := odd + short:
            self.notes.append(
                f"{len(odd)} lines that are no whole row of numbers were left out, the first "
                f"being line {odd[0]}"
            )
        # A last line that was cut off may end within a number.
        return np.frombuffer(numbers).reshape(-1, len(columns))[: -1 if short else None]

    def _refuse_text(self, line: int, row: list[str], columns: list[int]) -> None:
        """Text in a row of numbers is a mistake. A footer or a repeated heading is not."""
        if len(row) >= len(self.names) and _is_data(row) and _is_number(row[columns[0]]):
            for k in columns:
                try:
                    _number(row[k], self._comma)
                except ValueError:
                    raise InputError(
                        f"{self.path}: line {line} has {row[k][:40]!r} in column "
                        f"{self.names[k] or k + 1}, expected a number"
                    ) from None
