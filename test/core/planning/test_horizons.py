"""How many safety horizons a tick tries."""

import numpy as np
import pytest
from cables import fresh, learned_on

from safempc_ros.core.planning.sqp import Program


@pytest.mark.parametrize(("effect", "tries_all"), [("dead_band", True), ("spring", False)])
def test_all_horizons_compete_only_under_a_dead_band(effect, tries_all, monkeypatch):
    loop = fresh(effect, learned_on(effect, follows=False).controller.model, follows=False)
    solver = loop.controller.planner.solver.under(loop.controller.tube.system)
    solver._compiled, minimise, challengers = None, Program.minimise, []

    def counted(program, evaluate, guess, to_beat):
        challengers[-1] += bool(np.isfinite(to_beat))
        return minimise(program, evaluate, guess, to_beat)

    monkeypatch.setattr(Program, "minimise", counted)
    for _ in range(30):
        challengers.append(0)
        loop.step()
    # A cold start tries all, whatever the force.
    assert (challengers[1:].count(len(solver.layouts) - 1) > 5) == tries_all
