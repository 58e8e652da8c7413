"""Runs plant files on an integrator that is not the package's, and prints the worst seed's figures.

Exit status: 0, or 1 if a limit was broken at a tick or between two, or a plant file was refused.
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from surprise import EFFECTS, MARGIN
from trial import Outcome, Trial, run
from true_plant import Rig

HERE = Path(__file__).resolve().parent
COLUMNS = (
    "Rig",
    "First cost",
    "Last cost",
    "Short",
    "Planned",
    "Chatter",
    "Step (ms)",
    "Violations",
    "Between ticks",
    "Remark",
)


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected 1 or more, got {text}")
    return int(text)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/rigs", description=__doc__)
    add = parser.add_argument
    ten = [*sorted(HERE.glob("*.yaml")), *sorted(HERE.glob("rough/*.yaml"))]
    add(
        "plants", nargs="*", type=Path, default=ten, metavar="PLANT", help="by default the ten rigs"
    )
    add("--seeds", type=_count, default=5, metavar="N", help="run seeds 0 to N - 1; by default 5")
    add("--jobs", type=_count, metavar="N", help="processes; by default one per core")
    add("--lqr", action="store_true", help="run the backup policy's LQR, aimed at the goal")
    add("--json", action="store_true", help="print a line for each run in place of the table")
    add(
        "--effect",
        action="append",
        choices=EFFECTS,
        help="give the true plant an effect that the equations lack; repeat it for more rows",
    )
    add("--size", type=float, default=0.1, help="the effect's bound, over half an input's range")
    add(
        "--file",
        choices=("plain", "declared", "written"),
        default="plain",
        help=f"what the controller is told of the effect: nothing, an `unknown_force` of {MARGIN} "
        f"times its bound, or its equation with a factor from 0 to {MARGIN} to learn",
    )
    given = parser.parse_args()
    for path in given.plants:
        if not path.is_file():
            parser.error(f"{path} is not a file")
        try:
            Rig(path)
        except KeyError as error:
            parser.error(f"{path} lacks {error}, which the judge needs")
    return given


def _name(trial: Trial) -> str:
    path = trial.path.resolve()
    shown = path.relative_to(HERE) if path.is_relative_to(HERE) else trial.path
    return f"{shown.with_suffix('')} {trial.effect}".strip()


def _print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _worst(outcomes: list[Outcome]) -> list[str]:
    """Each column's worst value, and the violations of all seeds."""
    remark = next((each.remark for each in outcomes if each.remark), "")
    runs = [each.figures for each in outcomes if each.figures]
    if not runs:
        return [""] * (len(COLUMNS) - 2) + [remark]
    return [
        f"{np.max([each.costs[0] for each in runs]):.3f}",
        f"{np.max([each.costs[-1] for each in runs]):.3f}",
        f"{np.max([each.short for each in runs]):.1%}",
        f"{np.min([each.planned for each in runs]):.1%}",
        f"{np.max([each.chatter for each in runs]):.1%}",
        f"{np.max([each.step_ms for each in runs]):.2f}",
        str(sum(each.violations for each in runs)),
        str(sum(each.between_ticks for each in runs)),
        remark,
    ]


def _print_json(trial: Trial, outcome: Outcome) -> None:
    figures = outcome.figures._asdict() if outcome.figures else {}
    line = {"rig": _name(trial), "seed": trial.seed, **figures, "remark": outcome.remark}
    print(json.dumps(line), flush=True)


def _passed(outcome: Outcome) -> bool:
    figures = outcome.figures
    return figures is not None and figures.violations == 0 and figures.between_ticks == 0


def main() -> int:
    """Print the figures, and return the exit status."""
    given, passed = _parse(), True
    rows = [
        [
            Trial(path, seed, given.lqr, effect, given.size, given.file)
            for seed in range(given.seeds)
        ]
        for path in given.plants
        for effect in given.effect or [""]
    ]
    if not given.json:
        _print_row(*COLUMNS)
        _print_row(*["---"] * len(COLUMNS))
    with ProcessPoolExecutor(given.jobs) as pool:
        results = pool.map(run, [trial for row in rows for trial in row])
        for row in rows:
            outcomes = [next(results) for _ in row]
            passed = passed and all(map(_passed, outcomes))
            if given.json:
                for trial, outcome in zip(row, outcomes, strict=True):
                    _print_json(trial, outcome)
            else:
                _print_row(_name(row[0]), *_worst(outcomes))
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
