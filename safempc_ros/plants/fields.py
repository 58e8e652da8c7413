"""The kinds of value in a plant file. Each checks, coerces and describes itself."""

import math
import re
from dataclasses import dataclass
from typing import Any, NoReturn

from ..errors import InputError, suggest

REQUIRED: Any = object()


class Kind:
    """A type of value. `parse` accepts YAML text, and its own results again."""

    def parse(self, value: Any, path: str) -> Any:
        """The checked value, or an `InputError` that starts with `path`."""
        raise NotImplementedError

    def refuse(self, value: Any, path: str) -> NoReturn:
        """Say what was expected, against what was found."""
        found = "nothing" if value is None else repr(value)[:60]
        raise InputError(f"{path or 'the file'}: expected {self}, got {found}")


@dataclass(frozen=True)
class Number(Kind):
    """A number in a range. Infinity is refused unless `infinite`."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False
    whole: bool = False
    infinite: bool = False

    def __str__(self) -> str:
        ends = [f"{'>' if self.strict else '>='} {self.low:g}"] if self.low > -math.inf else []
        ends += [f"<= {self.high:g}"] if self.high < math.inf else []
        return f"{'integer' if self.whole else 'number'} {' and '.join(ends)}".strip()

    def parse(self, value: Any, path: str) -> float | int:
        try:
            number = float(str(value).lower().replace(".inf", "inf").replace("\u2212", "-"))
        except ValueError:
            self.refuse(value, path)
        inside = self.low <= number <= self.high and not (self.strict and number == self.low)
        if not inside or (abs(number) > 1e12 and not (self.infinite and math.isinf(number))):
            self.refuse(value, path)
        if self.whole and not number.is_integer():
            self.refuse(value, path)
        return int(number) if self.whole else number


class Flag(Kind):
    """True or false."""

    def __str__(self) -> str:
        return "true or false"

    def parse(self, value: Any, path: str) -> bool:
        if str(value).lower() not in ("true", "yes", "on", "false", "no", "off"):
            self.refuse(value, path)
        return str(value).lower() in ("true", "yes", "on")


@dataclass(frozen=True)
class Text(Kind):
    """A line of text that matches a pattern."""

    pattern: str = r".{1,200}"
    title: str = "text"

    def __str__(self) -> str:
        return self.title

    def parse(self, value: Any, path: str) -> str:
        if not isinstance(value, str) or not re.fullmatch(self.pattern, value):
            self.refuse(value, path)
        return value


@dataclass(frozen=True)
class Choice(Kind):
    """One of a few words."""

    words: tuple[str, ...]

    def __str__(self) -> str:
        return " or ".join(self.words)

    def parse(self, value: Any, path: str) -> str:
        if str(value).removeprefix("+").removesuffix(".0") not in self.words:
            self.refuse(value, path)
        return str(value).removeprefix("+").removesuffix(".0")


@dataclass(frozen=True)
class ListOf(Kind):
    """A list with a limited length."""

    item: Kind
    most: int = 64
    least: int = 1

    def __str__(self) -> str:
        count = f"{self.most} x " if self.least == self.most else ""
        return f"list of {count}{self.item}"

    def parse(self, value: Any, path: str) -> list[Any]:
        if not isinstance(value, list | tuple):
            self.refuse(value, path)
        if not self.least <= len(value) <= self.most:
            count = self.most if self.least == self.most else f"{self.least} to {self.most}"
            raise InputError(f"{path}: expected {count} entries, got {len(value)}")
        return [self.item.parse(item, f"{path}[{k}]") for k, item in enumerate(value)]


@dataclass(frozen=True)
class Named(Kind):
    """A mapping from the user's own names."""

    item: Kind
    most: int = 64

    def __str__(self) -> str:
        return f"mapping of names to {self.item}"

    def parse(self, value: Any, path: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            self.refuse(value, path)
        if len(value) > self.most:
            raise InputError(f"{path}: expected at most {self.most} entries, got {len(value)}")
        return {name: self.item.parse(item, f"{path}.{name}") for name, item in value.items()}


@dataclass(frozen=True)
class Vector(Kind):
    """One number per variable: a list in order, or a mapping from names."""

    item: Number = Number()

    def __str__(self) -> str:
        return f"vector of {self.item}"

    def parse(self, value: Any, path: str) -> Any:
        if not isinstance(value, dict | list | tuple):
            self.refuse(value, path)
        return (Named if isinstance(value, dict) else ListOf)(self.item).parse(value, path)


@dataclass(frozen=True)
class Key:
    """One declared key. A default of None means that it may be left out."""

    kind: Kind
    default: Any
    description: str


@dataclass(frozen=True)
class Section(Kind):
    """A mapping with declared keys."""

    keys: dict[str, Key]

    def __str__(self) -> str:
        return "mapping"

    def parse(self, value: Any, path: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            self.refuse(value, path)
        prefix, result = f"{path}." if path else "", dict[str, Any]()
        for name in value:
            if name not in self.keys:
                raise InputError(f"{prefix}{name}: unknown key; {suggest(name, self.keys)}")
        for name, key in self.keys.items():
            given = key.default if value.get(name) is None else value[name]
            if given is REQUIRED:
                raise InputError(f"{prefix}{name}: missing. {key.description}")
            result[name] = None if given is None else key.kind.parse(given, prefix + name)
        return result
