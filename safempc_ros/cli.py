"""The `safempc` command."""

import argparse
import codecs
import io
import json
import logging
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .errors import InputError, SafeMpcError
from .processes import pin_threads

COMMANDS = {
    "init": "write a plant file for a robot's URDF",
    "up": "run the ROS 2 graph as separate processes",
    "sim": "run the same loop without ROS, as fast as it goes",
    "check": "validate a plant file and verify its safe set",
    "campaign": "try to break a plant file's guarantee on random simulated plants",
    "replay": "audit a recording",
    "learn": "train a model from recordings",
    "identify": "estimate a rig's noise, friction and timing from recordings",
    "paper": "run the paper's experiments",
    "bench": "measure speed",
}

# What stands for a sign of our own where the locale lacks it.
_PLAIN = {"±": "+/-", "≤": "<=", "µ": "u", "°": " deg", "·": "*"}


def _spelled_out(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    return _PLAIN.get(sign) or sign.encode("ascii", "backslashreplace").decode(), error.start + 1


def _print_in_any_locale() -> None:
    codecs.register_error("spell_out", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="safempc",
        description="Learning control with a certified way back to a safe set.",
        epilog="Exit status: 0 done, 1 a constraint was violated or a check failed, 2 bad input.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument(
            "--json", action="store_true", help="print one JSON document, and all else on stderr"
        )
        if argv[:1] == [name]:
            module = import_module(f"{__package__}.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Redirects the descriptor, so that libraries and child processes follow."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def strict_json(value: Any) -> Any:
    """The value with None for NaN and infinity, which JSON does not have."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(arguments: argparse.Namespace) -> tuple[dict[str, Any], int]:
    try:
        document, passed = arguments.run(arguments)
        return document, 0 if passed else 1
    except (SafeMpcError, OSError) as error:
        print(f"safempc: {error}", file=sys.stderr)
        return {"error": str(error)}, 2 if isinstance(error, InputError | OSError) else 1
    except KeyboardInterrupt:
        return {"error": "interrupted"}, 130


def main(argv: list[str] | None = None) -> int:
    """Run one command and return the exit status."""
    pin_threads()
    _print_in_any_locale()
    logging.basicConfig(format="safempc: %(message)s")
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    if not arguments.json:
        return _run(arguments)[1]
    with _stdout_to_stderr():
        document, status = _run(arguments)
    print(json.dumps(strict_json(document)))
    return status
