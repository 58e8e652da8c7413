"""`safempc campaign`."""

import contextlib
import math
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..files import require_writable
from ..plants.loader import load_plant, parse_overrides
from ..studies.campaign.picture import write_picture
from ..studies.campaign.record import Record
from ..studies.campaign.runner import run_trials, summary
from ..studies.campaign.trial import TRIAL_STEPS
from ..studies.markdown import markdown
from . import Outcome, add_jobs, add_set, at_least, plant_files

_SHOWN_FINDINGS = 3
_TOTALS = ("steps", "steps_with_solver", "backup_runs", "backup_steps")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "plants", nargs="+", metavar="PLANT", help="shipped plants, plant files, or folders of them"
    )
    add_set(parser)
    parser.add_argument(
        "--steps",
        type=at_least(1),
        default=100_000,
        metavar="N",
        help="steps with a solver for each plant, in trials of 5000; by default 100000",
    )
    parser.add_argument(
        "--seed",
        type=at_least(0),
        default=0,
        metavar="S",
        help="of the first trial; the others count on from it",
    )
    add_jobs(parser)
    parser.add_argument(
        "--picture",
        type=Path,
        default=Path("campaign.png"),
        metavar="FILE",
        help="by default campaign.png",
    )


def _row(result: dict[str, Any]) -> dict[str, Any]:
    return {
        "plant": result["name"],
        "steps": result["steps"],
        "with a solver": result["steps_with_solver"],
        "planned": f"{result['planned_share']:.1%}",
        "violations": result["violations"],
        "between ticks": result["violations_between_ticks"],
        "breaches": f"{result['breaches'] / max(result['checked'], 1):.3%}",
        "false alarms": result["false_alarms"],
        "false stops": result["false_stops"],
        "unsettled": result["growing_oscillations"] + result["falls"],
        "cut-offs": result["cut_offs"],
        "pushes": result["pushes"],
        "out of the safe set": result["voiding_pushes"],
        "then lost": result["violations_while_void"] + result["stops_while_void"],
        "backup-only steps": result["backup_steps"],
    }


def _report(name: str, result: dict[str, Any], changes: list[str]) -> None:
    """Give each finding the command that repeats it, and print the first ones."""
    findings, changed = result["findings"], [word for each in changes for word in ("--set", each)]
    for finding in findings:
        only = ["--seed", str(finding["seed"]), "--steps", "1"]
        finding["repeat"] = shlex.join(["safempc", "campaign", name, *changed, *only])
    for finding in findings[:_SHOWN_FINDINGS]:
        print(
            f"{result['name']}: {finding['kind'].replace('_', ' ')} at step {finding['step']}, "
            f"during {finding['during']}: {finding['detail']}\n  {finding['repeat']}",
            flush=True,
        )
    if len(findings) > _SHOWN_FINDINGS:
        print(f"{result['name']}: {len(findings) - _SHOWN_FINDINGS} more, which --json lists")


def run(arguments: Namespace) -> Outcome:
    require_writable(arguments.picture)
    overrides, names = parse_overrides(arguments.set), plant_files(arguments.plants)
    # All files are checked first, and no worker has to find a safe set.
    plants = [load_plant(name, overrides) for name in names]
    seeds = range(arguments.seed, arguments.seed + math.ceil(arguments.steps / TRIAL_STEPS))
    done, results, finished = [], list[dict[str, Any]](), False
    with contextlib.suppress(KeyboardInterrupt):
        for name, plant in zip(names, plants, strict=True):
            records = list[Record]()
            try:
                with tqdm(desc=plant.system.name, total=len(seeds), unit="trial") as bar:
                    for record in run_trials(name, overrides, seeds, arguments.jobs):
                        records.append(record)
                        bar.set_postfix(
                            findings=sum(len(each.findings) for each in records), refresh=False
                        )
                        bar.update()
            finally:
                if records:
                    done.append((plant.system, records))
                    results.append({"plant": name, "name": plant.system.name} | summary(records))
                    _report(name, results[-1], arguments.set)
        finished = True
    if not results:
        raise KeyboardInterrupt
    write_picture(done, arguments.picture)
    totals = {key: sum(each[key] for each in results) for key in _TOTALS}
    findings = sum(len(each["findings"]) for each in results)
    print(f"\n{markdown([_row(each) for each in results])}\n")
    ending = "" if finished else ", and then interrupted"
    print(
        f"{findings} findings in {totals['steps']} steps, {totals['steps_with_solver']} of them "
        f"with a solver, and in {totals['backup_runs']} runs of the backup policy alone{ending}. "
        f"See {arguments.picture}"
    )
    document = {"plants": results, **totals, "findings": findings, "finished": finished}
    return document | {"picture": str(arguments.picture)}, finished and not findings
