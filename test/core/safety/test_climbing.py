"""The search for the worst run, on a plant whose worst start is not that of its linearisation."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT
from loops import plant
from scipy.optimize import linprog

from safempc_ros import load_plant
from safempc_ros.core.safety.verification.ascent import ascended_runs, peak_slopes
from safempc_ros.core.safety.verification.climbing import Climbers, nearest_misses
from safempc_ros.core.safety.verification.draws import draw_runs
from safempc_ros.core.safety.verification.simulation import simulate
from safempc_ros.core.safety.verification.verdict import climbers_of, judge

pytestmark = pytest.mark.thorough


@pytest.fixture(scope="module")
def certificate():
    return plant("planar_quadrotor").system.certificate


def swooping(certificate, *starts):
    """Runs to the rest point that is furthest left, and the index of the wall there."""
    loop, rests = certificate.loop, certificate.safe_set.edges(np.array([[-9, 2.0]] * len(starts)))
    runs = draw_runs(loop, np.array(starts, float), rests, np.random.default_rng(0))
    return runs, loop.watched.labels.index("y >= -3")


def test_a_run_that_only_comes_to_rest_beside_a_limit_is_no_climber(certificate):
    """From afar it nears the wall by much of its room, and can never get further."""
    loop = certificate.loop
    runs, wall = swooping(certificate, [2.5, 0, 2, 0, 0, 0], [-1, 0, 2, 0, 0, 0])
    runs = replace(runs, rests=np.array([runs.rests[0], loop.backup.home]))
    outcomes = simulate(loop, runs)
    outcomes.peaks[:, wall] = -0.05, -0.1
    climbers = Climbers.best_of(loop, runs, outcomes, 1)
    assert climbers.runs.starts[wall, 0] == -1


def test_a_climber_knows_a_slope_that_the_linearised_plant_lacks(certificate):
    """At rest, height has no part in y. In a swoop it has: the thrust that climbs is tilted."""
    loop, count = certificate.loop, 20
    runs, wall = swooping(certificate, *[[-1.9, -2.7, 0.3, 3.0, 0.5, -5]] * count)
    before = simulate(loop, runs)
    peaks = runs, np.full(count, wall), before.peak_steps[:, wall]
    slopes = peak_slopes(loop, certificate.safe_set, *peaks, np.zeros(0, int))[0]
    lift = np.array([0, 0, 0.1, -0.2, 0, 0])
    after = simulate(loop, replace(runs, starts=runs.starts + lift, observed=runs.observed + lift))
    change = (after.peaks - before.peaks)[:, wall]
    assert (change < -1e-3).all()
    # A peak has kinks where an input saturates, and a single run may straddle one.
    assert np.quantile(slopes @ lift / change, [0.2, 0.8]) == pytest.approx(1, abs=0.05)


def test_the_furthest_pair_is_that_of_a_linear_program():
    """The cart-pole's rest points lie on a line, so all its pairs form a polytope."""
    safe_set, rng = plant("cartpole").system.terminal, np.random.default_rng(0)
    backup, size = safe_set.backup, len(safe_set.backup.setpoint)
    on_errors, rests = rng.standard_normal((20, size)), safe_set.draw_rests(rng, 20)
    on_rests = np.outer(rng.standard_normal(20), np.eye(len(backup.home))[0])
    rests = safe_set.rests_furthest_along(rests, on_errors, on_rests)
    errors = safe_set.furthest_along(rests, on_errors) - backup.state_at(rests)
    rows = safe_set.rows.normals[:, : size + 1]
    for error, rest, a, b in zip(errors, rests, on_errors, on_rests, strict=True):
        best = linprog(-np.append(a, b[0] - a[0]), rows, safe_set.rows.limits, bounds=(None, None))
        assert a @ error + b @ rest == pytest.approx(-best.fun, rel=0.02)


def overshoots(loop, runs):
    """The peaks that lie beyond their run's start by more than rounding."""
    peaks = simulate(loop, runs).peaks
    starts = loop.watched.excess(runs.starts[:, : len(loop.noise.source)])
    return np.where(peaks > starts + 1e-9, peaks, -np.inf)


def ascend(certificate, draws, count):
    """The drawn runs that came nearest to a limit, that limit, and where they ascend to."""
    loop, safe_set, rng = certificate.loop, certificate.safe_set, np.random.default_rng(0)
    drawn = draw_runs(loop, *safe_set.sample(rng, draws), rng)
    runs, limits = nearest_misses(loop, drawn, simulate(loop, drawn), count)
    return runs, limits, ascended_runs(loop, safe_set, runs, limits, rng)


def test_ascended_runs_start_in_the_set_and_none_ends_lower_than_it_began(certificate):
    loop, (runs, limits, ascended) = certificate.loop, ascend(certificate, 2000, 200)
    pairs = np.hstack([ascended.starts, ascended.rests])
    assert certificate.safe_set.relative.excess(pairs).max() < 1e-6
    before, after = (
        overshoots(loop, each.lasting(loop.settling_steps // 2))[np.arange(len(runs)), limits]
        for each in (replace(runs, swapped=runs.parameters), ascended)
    )
    assert (after >= before - 1e-6).all()
    # A run that never gets beyond its start has no slope to climb.
    assert np.isfinite(before).sum() > 50
    assert np.mean((after > before + 1e-3)[np.isfinite(before)]) > 0.75


def test_a_margin_does_not_change_which_runs_climb(certificate):
    """Acceptance would otherwise search less well than the checks that follow it."""
    loop, safe_set, rng = certificate.loop, certificate.safe_set, np.random.default_rng(0)
    runs = draw_runs(loop, *safe_set.sample(rng, 500), rng)
    without, within = (climbers_of(loop, judge(loop, safe_set, runs, m), m) for m in (0, 0.01))
    assert within.heights == pytest.approx(without.heights)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rigs/rough/rotary", "examples/ball_on_beam"])
def test_a_much_longer_ascent_finds_no_tip_that_fails(name):
    found = load_plant(ROOT / f"{name}.yaml").system.certificate
    assert overshoots(found.loop, ascend(found, 50_000, 10_000)[-1]).max() < 0
