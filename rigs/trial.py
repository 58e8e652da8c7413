"""One run of a rig before the judge, through the package's public interface."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from judge import Figures, judge, optimum
from lqr import Lqr
from surprise import declared_joints, with_effect
from true_plant import Array, Rig

from safempc_ros import SafeMpc, SafeMpcError, load_plant


class Trial(NamedTuple):
    """What to run. The command's options of the same names explain it."""

    path: Path
    seed: int
    lqr: bool
    effect: str
    size: float
    file: str


class Outcome(NamedTuple):
    """The figures, unless the plant file was refused, and why it was refused or stopped."""

    figures: Figures | None
    remark: str


class _Watched(SafeMpc):
    first_stop = ""

    def __call__(self, reading: Array) -> Array:
        command = super().__call__(reading)
        if self.mode == "stop" and not self.first_stop:
            self.first_stop = f"stopped: {self.reason}"
        return command


def run(trial: Trial) -> Outcome:
    """Run every episode of a trial."""
    with tempfile.TemporaryDirectory() as folder:
        true = plain = Rig(trial.path)
        if trial.effect:
            true = with_effect(plain, trial.effect, trial.size, trial.seed, Path(folder))
        # A dead band can be inverted, and would trap the optimiser at rest.
        least_cost = optimum(plain if trial.effect == "dead_band" else true)
        if trial.lqr:
            return Outcome(judge(true, Lqr(plain), least_cost, trial.seed), "")
        # Gusts cannot be written into equations.
        given = true if trial.file == "written" and trial.effect != "gusts" else plain
        changes = {"joints": declared_joints(plain, trial.size)} if trial.file == "declared" else {}
        try:
            controller = _Watched(load_plant(str(given.path), changes))
            figures = judge(true, controller, least_cost, trial.seed)
        except SafeMpcError as error:
            return Outcome(None, f"refused: {error}")
        return Outcome(figures, controller.first_stop)
