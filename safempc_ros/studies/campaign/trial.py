"""One trial: the order of its attacks. All that happens follows from the file and the seed."""

import contextlib

import numpy as np

from ...plants.loader import Plant
from .hard_starts import search_starts
from .holds import hold, slowest_cases
from .legs import EVENTS, run_leg
from .record import Record
from .rig import EpisodeEndedError, Rig
from .world.truth import Truth, draw_truth

#: A trial has at least so many steps with a solver.
TRIAL_STEPS = 5000
_SPRINTS, _SPRINT_STEPS = 16, 25
# The legs in the lessons' episodes before the last.
_FIRST_EPISODES = (3, 6)
# How often it learns out of turn, because the model was distrusted.
_RECOVERIES = 1
_SHORTEST_LEG, _LONGEST_LEG = 30, 300


def run_trial(plant: Plant, seed: int) -> Record:
    """The plant that is learned gets goals with an even seed, and wishes with an odd one."""
    record = Record(seed)
    backup, sprints, lessons = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    hardest = search_starts(plant, record, backup)
    hold(plant, slowest_cases(plant, record, backup).joined(hardest), record, backup)
    run_sprints(plant, record, sprints)
    run_lessons(Rig(plant, record, lessons, filtering=seed % 2 == 1), TRIAL_STEPS)
    return record


def run_sprints(plant: Plant, record: Record, rng: np.random.Generator) -> None:
    """Try many corners once, and then as often the one that came nearest to leaving its tube.

    Each sprint begins with no data, where a tube leans most on the declared ranges.
    """
    rig = Rig(plant, record, rng, filtering=True)
    corners = [draw_truth(plant, rng, corners=1.0) for _ in range(_SPRINTS)]
    # Swings of full inputs treat all corners alike, so that they can be compared.
    worst = max(corners, key=lambda truth: _sprint(rig, truth, "a plain run", "a square wave"))
    rig.judge.close("the first steps on many corners")
    for k in range(_SPRINTS):
        _sprint(rig, worst, "a plain run" if k % 4 else "a cut-off")
    rig.judge.close("the first steps on the worst corner")


def _sprint(rig: Rig, truth: Truth, event: str, tactic: str = "") -> float:
    rig.mount(truth)
    rig.start()
    rig.record.counts["sprints"] += 1
    with contextlib.suppress(EpisodeEndedError):
        run_leg(rig, _SPRINT_STEPS, event, tactic)
    return rig.judge.farthest_in_tube


def run_lessons(rig: Rig, steps: int, first: tuple[int, ...] = _FIRST_EPISODES) -> None:
    """Learn after each of the first episodes. Go on until the record has `steps` with a solver."""
    length = int(np.clip(rig.system.task.steps, _SHORTEST_LEG, _LONGEST_LEG))
    recoveries = _RECOVERIES if first else 0

    def leg() -> None:
        nonlocal recoveries
        try:
            run_leg(rig, length, str(rig.rng.choice(list(EVENTS), p=list(EVENTS.values()))))
        except EpisodeEndedError:
            rig.start()
        if rig.controller.monitor.distrusted and recoveries:
            recoveries -= 1
            rig.learn()
        rig.forgive()

    for legs in first:
        rig.start()
        for _ in range(legs):
            leg()
        rig.learn()
    rig.start()
    while rig.record.counts["steps_with_solver"] < steps:
        leg()
    rig.judge.close("all steps on one plant")
