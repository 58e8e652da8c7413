"""The exceptions this package raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class SafeMpcError(Exception):
    """A run or a check failed. The command line exits with status 1."""


class InputError(SafeMpcError):
    """A file, argument or message is unusable. The command line exits with status 2."""


def suggest(name: object, valid: Iterable[str]) -> str:
    """The end of a sentence about an unknown name: the nearest valid one, or all of them."""
    names = list(valid)
    nearest = get_close_matches(str(name), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"valid: {', '.join(names)}"
