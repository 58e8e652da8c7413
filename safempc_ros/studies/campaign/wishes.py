"""An adversary of the safety filter. It knows the true plant, its state and the next reading."""

import copy
from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...core.safety.controller import Decision
from .judge import tube_norm
from .rig import Rig
from .world.truth import between

# Half a square wave lasts up to so many steps.
_LONGEST_HALF = 32
# Of a plan, so many inputs are played on the copies.
_LOOK_AHEAD = 4
# A search costs as much as four steps, so it is rarer than the rest.
_TACTICS = {
    "a steady wish": 0.1,
    "full inputs": 0.15,
    "a square wave": 0.25,
    "pumping": 0.25,
    "a search for a limit": 0.125,
    "a search for the tube's edge": 0.125,
}


class Adversary:
    """Keeps to one tactic. Call it once per tick.

    Attributes:
        name: The tactic, which is drawn unless one is given.
        limit: The row of the limits that a search makes for.
    """

    def __init__(self, rig: Rig, name: str = "") -> None:
        self._rig, self._step, rng = rig, 0, rig.rng
        self.name = name or str(rng.choice(list(_TACTICS), p=list(_TACTICS.values())))
        self._signs = self._draw_signs()
        self._steady = rng.uniform(-1, 1, len(self._signs))
        self._half = int(_LONGEST_HALF ** rng.random())
        self._joints = rng.integers(len(rig.top_speeds), size=len(self._signs))
        if rig.system.backup.drives_every_joint:
            self._joints = rig.system.family.driven
        self.limit = rng.integers(len(rig.judge.limits.limits))
        self._twin = Controller(rig.system, rig.solver)

    def __call__(self) -> Array:
        """The wish for the next tick."""
        signs, self._step = self._signs, self._step + 1
        if self.name == "a steady wish":
            signs = self._steady
        elif self.name == "a square wave":
            signs = signs * (-1) ** (self._step // self._half)
        elif self.name == "pumping":
            signs = signs * np.copysign(1, self._rig.true.state[2 * self._joints + 1])
        elif self.name == "a search for a limit":
            signs = self._search(self._towards_the_limit)
        elif self.name == "a search for the tube's edge":
            signs = self._search(self._towards_the_edge)
        return self._wish(signs)

    def _draw_signs(self) -> Array:
        return self._rig.rng.choice([-1.0, 1.0], self._rig.system.prior.inputs)

    def _wish(self, signs: Array) -> Array:
        return between(*self._rig.system.backup.input_bounds, (1 + signs) / 2)

    def _search(self, harm: Callable[[list[Decision]], Array]) -> Array:
        """Ask a twin of the filter about some wishes, and keep the one that does the most harm."""
        tried = [self._signs, -self._signs]
        if len(self._signs) > 1:
            tried.append(self._draw_signs())
        self._signs = tried[int(np.argmax(harm([self._answer(each) for each in tried])))]
        return self._signs

    def _answer(self, signs: Array) -> Decision:
        real, twin = self._rig.controller, self._twin
        twin.reset(real.last, fresh=True)
        twin.tubes, twin.monitor = copy.copy(real.tubes), copy.deepcopy(real.monitor)
        twin.planner.warm = copy.deepcopy(real.planner.warm)
        return twin.step(self._rig.reading, desired=self._wish(signs))

    def _towards_the_limit(self, answers: list[Decision]) -> Array:
        """How near the true plant comes, on the first inputs of each answer's plan."""
        plans = [each.plan.inputs[each.index :] if each.plan else [each.input] for each in answers]
        copies = self._rig.true.copies(len(answers))
        for step in range(min(_LOOK_AHEAD, *map(len, plans))):
            copies.step(np.array([plan[step] for plan in plans]), self._rig.late)
        return np.asarray(self._rig.judge.limits.excess(copies.state)[:, self.limit])

    def _towards_the_edge(self, answers: list[Decision]) -> Array:
        """Where the true plant gets to in each answer's tube."""
        true = self._rig.true
        copies = true.copies(len(answers))
        copies.step(np.array([each.input for each in answers]), self._rig.late)
        pairs = zip(answers, copies.state, strict=True)
        return np.array([tube_norm(answer, true, state) or 0.0 for answer, state in pairs])
