"""`safempc paper`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..files import require_writable, write_text
from ..studies.markdown import markdown
from ..studies.paper.figures import write_figures
from ..studies.paper.schedule import perform, plan_runs
from ..studies.paper.tables import tables
from . import Outcome, add_jobs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a short version of every experiment")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="by default paper/, or paper/quick/; runs in it are reused",
    )
    add_jobs(parser)


def run(arguments: Namespace) -> Outcome:
    folder = arguments.output or Path("paper/quick" if arguments.quick else "paper")
    require_writable(folder / "tables.md")
    results = perform(plan_runs(arguments.quick), folder, arguments.jobs)
    summary, violations = tables(results), sum(data.get("violations", 0) for data in results)
    text = "\n".join(f"## {title}\n\n{markdown(table)}\n" for title, table in summary.items())
    write_text(folder / "tables.md", text)
    figures = write_figures(results, folder)
    print(f"{text}\nSafeMPC had {violations} violations. Data, tables and figures are in {folder}")
    return {
        "tables": summary,
        "figures": list(map(str, figures)),
        "violations": violations,
    }, not violations
