"""Runs many trials side by side, and adds them up."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from joblib import Parallel, delayed

from ...plants.loader import Plant, load_plant
from .record import Record
from .trial import run_trial

FINDINGS = (
    "violations",
    "violations_between_ticks",
    "false_stops",
    "false_alarms",
    "tubes_too_small",
    "growing_oscillations",
    "falls",
)
_COUNTS = (
    *("steps", "steps_with_solver", "planned", "checked", "breaches"),
    *("suspect_steps", "models", "models_refused", "certificate_changes", "steps_on_learned_sets"),
    *("goals", "goals_out_of_reach", "jumps", "cut_offs", "cut_offs_without_rest", "pushes"),
    *("voiding_pushes", "void_steps", "violations_while_void", "stops_while_void"),
    *("wishes", "sprints", "goal_flips", "backup_runs", "backup_steps", "holds", "held_seconds"),
)


@lru_cache(maxsize=1)
def _loaded(name: str, overrides: str) -> Plant:
    return load_plant(name, json.loads(overrides))


def _trial(name: str, overrides: str, seed: int) -> Record:
    return run_trial(_loaded(name, overrides), seed)


def run_trials(name: str, overrides: dict[str, Any], seeds: range, jobs: int) -> Iterator[Record]:
    """One record per seed, in the order in which they end."""
    yield from Parallel(jobs if len(seeds) > 1 else 1, return_as="generator_unordered")(
        delayed(_trial)(name, json.dumps(overrides), seed) for seed in seeds
    )


def summary(records: list[Record]) -> dict[str, Any]:
    """The counts of all trials, and each finding with its seed and its plant."""
    counts = sum((record.counts for record in records), Counter[str]())
    return {
        "trials": len(records),
        **{key: counts[key] for key in (*_COUNTS, *FINDINGS)},
        "planned_share": counts["planned"] / max(counts["steps_with_solver"], 1),
        "why_not_planned": dict(sum((each.reasons for each in records), Counter[str]())),
        "why_refused": {each.seed: each.refusal for each in records if each.refusal},
        "nearest_to_a_limit": max(record.nearest for record in records),
        "nearest_on_backup": max(record.nearest_on_backup for record in records),
        "findings": [
            {"seed": record.seed, **finding._asdict()}
            for record in sorted(records, key=lambda record: record.seed)
            for finding in record.findings
        ],
    }
