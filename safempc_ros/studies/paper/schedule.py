"""Lists the runs of the paper's experiments, and does those that are not on disk yet."""

import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from tqdm import tqdm

from ...core.safety.bounds import TUBES
from ...files import write_text
from . import setups
from .runs import RUNS, Data

RUN_FORMAT = 2


class Run(NamedTuple):
    """A function of `runs`, and its arguments."""

    kind: str
    settings: dict[str, Any]

    def path(self, folder: Path) -> Path:
        """Where its result is kept. The name holds every setting, so runs never mix."""
        name = "_".join(f"{key}={value}" for key, value in self.settings.items())
        return folder / "data" / self.kind / f"{name}.json"


def plan_runs(quick: bool) -> list[Run]:
    """Every run. `quick` has each experiment, with fewer settings, seeds and steps."""

    def grid(kind: str, **choices: Any) -> list[Run]:
        return [
            Run(kind, dict(zip(choices, values, strict=True)))
            for values in itertools.product(*choices.values())
        ]

    torques, both = [setups.PAPER_TORQUE, setups.FALLING_TORQUE], [False, True]
    pendulum, cart = ([1, 4], [1, 2]) if quick else ([1, 2, 3, 4, 5], [1, 2, 3, 4])
    seeds, few, episodes = ([0], [0], [2]) if quick else (range(6), range(3), [8])
    lengths = [5, 15] if quick else [5, 10, 15]
    runs = grid(
        "static",
        torque=torques,
        horizon=pendulum,
        iterations=[10 if quick else 200],
        seed=[0] if quick else [0, 1],
    )
    runs += grid(
        "dynamic",
        torque=torques,
        horizon=pendulum,
        adaptive=both,
        performance=[0, 5],
        iterations=[50 if quick else 200],
        seed=few,
    )
    runs += grid(
        "cartpole", horizon=cart, adaptive=both, performance=[0, 15], episodes=episodes, seed=seeds
    )
    runs += grid(
        "cartpole",
        horizon=[2],
        adaptive=both,
        performance=lengths[:-1],
        episodes=episodes,
        seed=seeds,
    )
    runs += grid("cautious", performance=lengths, episodes=episodes, seed=seeds)
    runs += grid("ours", tube=TUBES, adaptive=both, beta=[3], episodes=episodes, seed=seeds)
    runs += grid("ours", tube=TUBES[:1], adaptive=[True], beta=[2], episodes=episodes, seed=seeds)
    return runs + grid("sizes", episodes=episodes, seed=seeds)


def _stored(run: Run, folder: Path) -> Data | None:
    try:
        data = json.loads(run.path(folder).read_text())
        return dict(data) if data["format"] == RUN_FORMAT else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _perform(run: Run, folder: Path) -> None:
    data = {
        "format": RUN_FORMAT,
        "kind": run.kind,
        **run.settings,
        **RUNS[run.kind](**run.settings),
    }
    write_text(run.path(folder), json.dumps(data))


def perform(runs: list[Run], folder: Path, jobs: int) -> list[Data]:
    """The result of every run. Each is written as it ends, so an interruption loses little."""
    missing = [run for run in runs if _stored(run, folder) is None]
    finished = Parallel(jobs, return_as="generator_unordered")(
        delayed(_perform)(run, folder) for run in missing
    )
    for _ in tqdm(finished, total=len(runs), initial=len(runs) - len(missing), unit="run"):
        pass
    return [data for run in runs if (data := _stored(run, folder))]
