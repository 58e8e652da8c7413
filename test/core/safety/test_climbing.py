"""The search for the worst run, on a plant whose worst start is not that of its linearisation."""

from dataclasses import replace

import numpy as np
import pytest
from loops import plant

from safempc_ros.core.safety.verification.climbing import Climbers
from safempc_ros.core.safety.verification.draws import draw_runs
from safempc_ros.core.safety.verification.simulation import simulate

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
    climbers = Climbers(runs, np.full(count, wall), np.zeros(count), before.peak_steps[:, wall])
    slopes = climbers._slopes(loop, certificate.safe_set, np.ones(count, bool))
    lift = np.array([0, 0, 0.1, -0.2, 0, 0])
    after = simulate(loop, replace(runs, starts=runs.starts + lift, observed=runs.observed + lift))
    change = (after.peaks - before.peaks)[:, wall]
    assert (change < -1e-3).all()
    np.testing.assert_allclose(slopes @ lift, change, rtol=0.2)
