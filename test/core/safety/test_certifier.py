from dataclasses import replace

import numpy as np
import pytest
from helpers import start_at

from safempc_ros import Simulation
from safempc_ros.core.planning.problem import Proposal
from safempc_ros.core.safety.certifier import certify, excesses
from safempc_ros.core.safety.tube import Tube

INPUTS = np.array([[-0.5], [0.7], [0.4]])


@pytest.mark.parametrize(("kind", "field"), enumerate(["input_constraints", "region", "safe_set"]))
def test_a_plan_that_breaks_any_one_constraint_by_a_millionth_is_refused(learned, kind, field):
    system, model, start = (
        learned.system,
        learned.controller.model,
        start_at(learned.system, [0, 0, 0, 0]),
    )
    plan = certify(Tube(system, model), start, INPUTS)
    gaps, polytope = np.atleast_2d(excesses(system, plan)[kind]).max(axis=0), getattr(system, field)
    for row, gap in enumerate(gaps):
        for beyond in (1e-6, -1e-6):
            limits = polytope.limits.copy()
            limits[row] += gap - beyond
            moved = replace(system, **{field: replace(polytope, limits=limits)})
            # The metrics shape the tube, which must stay as it is while one limit moves.
            vars(moved).update(metric=system.metric, point_metric=system.point_metric)
            assert (certify(Tube(moved, model), start, INPUTS) is None) == (beyond > 0)


@pytest.mark.parametrize(
    "proposal",
    [
        None,
        "text",
        [],
        [[np.nan]],
        [[np.inf]],
        [[1e300]],
        [0.0],
        [[0, 0]],
        np.zeros((99, 1)),
        [[0], [np.nan]],
    ],
)
def test_a_malformed_proposal_is_refused(learned, proposal):
    assert (
        certify(learned.controller.tube, start_at(learned.system, [0, 0, 0, 0]), proposal) is None
    )


@pytest.mark.parametrize("index", range(4))
def test_a_nan_state_certifies_nothing(learned, index):
    state = np.where(np.arange(4) == index, np.nan, 0)
    assert certify(learned.controller.tube, start_at(learned.system, state), INPUTS) is None


class Saboteur:
    """Works for a while, so that the cart gathers speed, and then misbehaves."""

    def __init__(self, solver, misdeed):
        self.solver, self.misdeed, self.calls, self.rng = (
            solver,
            misdeed,
            0,
            np.random.default_rng(0),
        )

    def solve(self, tube, request):
        self.calls += 1
        return (
            self.solver.solve(tube, request)
            if self.calls % 40 < 14
            else self.misdeed(self.rng, request)
        )


@pytest.mark.parametrize(
    "misdeed",
    [
        lambda rng, request: Proposal(rng.uniform(-6, 6, (rng.integers(1, 5), 1)), request.warm),
        lambda rng, request: Proposal(
            np.full((2, 1), np.nan), request.warm._replace(ahead=request.warm.ahead * np.nan)
        ),
        lambda rng, request: Proposal(None, request.warm),
        lambda rng, request: None,
        lambda rng, request: 1 / 0,
    ],
    ids=["garbage", "nan", "nothing", "no proposal", "exception"],
)
def test_a_broken_solver_causes_no_violation(cartpole, learned, misdeed):
    simulation = Simulation(cartpole, 1, learned.controller.model)
    simulation.controller.solver = Saboteur(simulation.controller.solver, misdeed)
    summary = simulation.run(200).summary(cartpole.system)
    assert summary["violations"] == 0
    assert set(summary["modes"]) == {"planned", "fallback", "backup"}
    assert np.max(summary["states"], axis=0)[1] > 2
