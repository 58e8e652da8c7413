"""`safempc replay`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..analysis.replay import replay
from ..analysis.report.writing import as_text, write_csv, write_html
from ..errors import InputError
from ..files import require_writable
from ..plants.loader import parse_overrides
from . import Outcome, add_set, assignments

_COUNTS = (
    "certified",
    "tubes",
    "solved",
    "readable",
    "missed_deadlines",
    "unchecked",
    "late_commands",
    "violations_between_episodes",
)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bag", metavar="BAG", type=Path, help="a rosbag2 folder or file")
    add("--report", metavar="FILE.html", type=Path, help="write a self-contained page")
    add("--csv", metavar="FILE.csv", type=Path, help="write the steps")
    add("--namespace", help="the controller to audit, if the bag has several")
    add("--model", type=Path, help="show what this model would have decided")
    add("--beta", type=float, help="show what this beta would have decided")
    add("--horizon", type=int, metavar="T", help="show what this safety horizon would have decided")
    add("--solver", choices=("sqp", "ipopt"), help="show what this solver would have decided")
    add_set(parser)


def run(arguments: Namespace) -> Outcome:
    for path in filter(None, (arguments.report, arguments.csv)):
        require_writable(path)
        if path.suffix in (".mcap", ".db3", ".zstd") or path.resolve() == arguments.bag.resolve():
            raise InputError(f"{path} would overwrite a recording")
    result = replay(
        arguments.bag, parse_overrides(assignments(arguments)), arguments.model, arguments.namespace
    )
    print(as_text(result))
    if arguments.report:
        write_html(result, arguments.bag.resolve().name, arguments.report)
    if arguments.csv:
        write_csv(result, arguments.csv)
    keys = "episodes", "problems", "differences", "largest_difference", "notes"
    document = {
        key: getattr(result, key) for key in (*keys, "broken_assumptions", "stop", "certificates")
    }
    return document | {key: result.counts[key] for key in _COUNTS}, result.passed
