"""A leg: one tactic of goals or of wishes, and one thing that goes wrong meanwhile."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from .goals import Goals
from .judge import outside
from .rig import Rig
from .wishes import Adversary
from .world.truth import draw_truth

#: What may happen in a leg, and its chance.
EVENTS = {"a plain run": 0.25, "a cut-off": 0.4, "a stuttering solver": 0.15, "a push": 0.2}
# A push lasts up to so many seconds, and adds between these shares of the safe set's top speed.
_PUSH_SECONDS, _PUSH_SHARES = 0.2, (0.02, 0.8)
# A plant is at rest after so many seconds below this share of that speed. It gets so many.
_REST_SECONDS, _REST_SHARE, _LONGEST_CUT_OFF = 0.3, 0.05, 10.0


def run_leg(rig: Rig, steps: int, event: str, tactic: str = "") -> None:
    """The tactic is drawn unless one is given. It raises `EpisodeEndedError`."""
    rng = rig.rng
    driver = (Adversary if rig.system.task.objective == "filter" else Goals)(rig, tactic)
    rig.judge.during = f"{event} with {driver.name}"
    # Most of the motion is early.
    moment, jump = int(steps * rng.random() ** 2), rng.integers(2 * steps)
    stutter, danger, worst = rng.uniform(0.1, 0.8), _draw_danger(rig), -np.inf
    for step in range(steps):
        if step == jump:
            _jump(rig)
        if event == "a push" and step == moment:
            _push(rig, driver)
        rig.tick(event != "a stuttering solver" or rng.random() > stutter, driver())
        if event == "a cut-off":
            # Until its moment it only watches. Then it waits for a danger as great as any so far.
            now = danger()
            if step >= moment and now >= worst:
                break
            worst = max(worst, now)
    if event == "a cut-off":
        _cut_off(rig)


def _draw_danger(rig: Rig) -> Callable[[], float]:
    """The speed, how near a limit is, or how far the plant has left the safe set."""

    def beyond_the_safe_set() -> float:
        assert rig.controller.last is not None
        return outside(rig.controller.tube.system, rig.controller.last, rig.true)

    dangers: list[Callable[[], float]] = [rig.speed, lambda: rig.judge.reach, beyond_the_safe_set]
    return dangers[rig.rng.integers(len(dangers))]


def _jump(rig: Rig) -> None:
    """What is declared to vary takes a new value."""
    varies, truth = rig.plant.equations.varies, rig.true.truth
    if varies.any():
        drawn = draw_truth(rig.plant, rig.rng).parameters
        rig.true.truth = replace(truth, parameters=np.where(varies, drawn, truth.parameters))
        rig.record.counts["jumps"] += 1


def _cut_off(rig: Rig) -> None:
    rig.record.counts["cut_offs"] += 1
    still = 0
    for _ in range(rig.ticks_in(_LONGEST_CUT_OFF)):
        rig.tick(solves=False)
        still = still + 1 if rig.speed() < _REST_SHARE else 0
        if still >= rig.ticks_in(_REST_SECONDS):
            return
    rig.record.counts["cut_offs_without_rest"] += 1


def _push(rig: Rig, driver: Callable[[], Array | None]) -> None:
    rng, period = rig.rng, rig.system.prior.period
    joint, steps = rng.integers(len(rig.top_speeds)), rig.ticks_in(rng.uniform(0.01, _PUSH_SECONDS))
    change = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(_PUSH_SHARES)))
    rig.record.counts["pushes"] += 1
    rig.true.push[2 * joint + 1] = change * rig.top_speeds[joint] / (steps * period)
    for _ in range(steps):
        rig.tick(wish=driver())
    rig.true.push[:] = 0.0
