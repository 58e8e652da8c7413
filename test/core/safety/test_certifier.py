from dataclasses import replace

import numpy as np
import pytest
from helpers import start_at
from loops import KEEPS_ITS_SET, plant, trained, with_certificate

from safempc_ros import Simulation, load_plant
from safempc_ros.core.planning.problem import Solution
from safempc_ros.core.safety.certifier import Proposal, certify, excesses, steps_of
from safempc_ros.core.safety.tube import Tube

GOOD = Proposal(np.array([[-0.5], [0.7], [0.4]]), np.array([0.1]))
both = pytest.mark.parametrize("readable", [False, True], ids=["compiled", "readable"])


@pytest.fixture(scope="module")
def tube():
    """Under the declared set, since a search for another takes minutes under the sanitizers."""
    return Tube(plant("cartpole").system, trained("cartpole"))


def with_limits(system, kind, limits):
    """The system with other limits on the inputs, the states or the safe set."""
    if kind == 0:
        moved = replace(system, input_constraints=replace(system.input_constraints, limits=limits))
    elif kind == 1:
        moved = with_certificate(system, region=replace(system.region, limits=limits))
    else:
        rows = replace(system.terminal.rows, limits=limits)
        moved = with_certificate(system, safe_set=replace(system.terminal, rows=rows))
    # The metrics shape the tube, which must stay as it is while one limit moves.
    vars(moved).update(metric=system.metric, point_metric=system.point_metric)
    return moved


@both
@pytest.mark.parametrize("kind", range(3), ids=["inputs", "states", "safe set"])
def test_a_plan_that_breaks_any_one_constraint_by_a_millionth_is_refused(
    tube, kind, readable, monkeypatch
):
    system, model = tube.system, tube.model
    start = start_at(system, [0, 0, 0, 0])
    products, rest = tube.products, certify(tube, start, GOOD).rest
    gaps = excesses(tube, steps_of(tube, start, GOOD.inputs), rest)[kind]
    # They are the same under each moved limit, and would take long to sample for each.
    monkeypatch.setattr("safempc_ros.core.safety.tube.products_of", lambda *_: products)
    polytope = (system.input_constraints, system.region, system.terminal.rows)[kind]
    assert not system.terminal.on_state.all(), "some rows concern only the rest point"
    for row, gap in enumerate(np.atleast_2d(gaps).max(axis=0)):
        for beyond in (1e-6, -1e-6):
            limits = polytope.limits.copy()
            limits[row] += gap - beyond
            tube = Tube(with_limits(system, kind, limits), model)
            assert (certify(tube, start, GOOD, readable) is None) == (beyond > 0)


@both
@pytest.mark.parametrize(
    "inputs",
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
def test_malformed_inputs_are_refused(tube, inputs, readable):
    start, proposal = start_at(tube.system, [0, 0, 0, 0]), GOOD._replace(inputs=inputs)
    assert certify(tube, start, proposal, readable) is None


@both
@pytest.mark.parametrize(
    "position", [None, "text", [], 0.0, [0, 0], [np.nan], [np.inf], [1e300], [3.01], [-9.9]]
)
def test_a_malformed_or_distant_rest_point_is_refused(tube, position, readable):
    start, proposal = start_at(tube.system, [0, 0, 0, 0]), GOOD._replace(position=position)
    assert certify(tube, start, proposal, readable) is None


@both
@pytest.mark.parametrize("proposal", [None, "text", 1.0, (), GOOD.inputs, (*GOOD, 1)])
def test_what_is_no_proposal_is_refused(tube, proposal, readable):
    start = start_at(tube.system, [0, 0, 0, 0])
    assert certify(tube, start, proposal, readable) is None


@both
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_start_that_is_not_finite_certifies_nothing(tube, bad, readable):
    start = start_at(tube.system, [0, 0, 0, 0])
    assert certify(tube, start, GOOD, readable)
    for field in ("state", "noise", "previous_input"):
        for index in np.ndindex(getattr(start, field).shape):
            spoiled = getattr(start, field).copy()
            spoiled[index] = spoiled[index[::-1]] = bad
            assert certify(tube, start._replace(**{field: spoiled}), GOOD, readable) is None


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
        lambda rng, request: Solution(
            rng.uniform(-6, 6, (rng.integers(1, 5), 1)), request.warm, 0.0, rng.uniform(-11, 4, 1)
        ),
        lambda rng, request: Solution(
            np.full((2, 1), np.nan),
            request.warm._replace(ahead=request.warm.ahead * np.nan),
            0.0,
            request.warm.position,
        ),
        lambda rng, request: Solution(None, request.warm),
        lambda rng, request: None,
        lambda rng, request: 1 / 0,
    ],
    ids=["garbage", "nan", "nothing", "no proposal", "exception"],
)
def test_a_broken_solver_causes_no_violation(cartpole, learned, misdeed):
    # The declared set is small enough that plans leave it, so there is a rest of one to follow.
    simulation = Simulation(load_plant("cartpole", KEEPS_ITS_SET), 1, learned.controller.model)
    planner = simulation.controller.planner
    planner.solver = Saboteur(planner.solver, misdeed)
    summary = simulation.run(200).summary(cartpole.system)
    assert summary["violations"] == 0
    assert set(summary["modes"]) == {"planned", "fallback", "backup"}
    assert np.max(summary["states"], axis=0)[1] > 2
    assert "planned" in summary["modes"][160:], "the solver recovers"
