"""The curves against SciPy's splines, and a band's doubt against samples of its forces."""

import numpy as np
import pytest
from cables import cabled, learned_on
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from safempc_ros.core.model.curves import KINDS, KNOTS, Grid
from safempc_ros.core.model.force import Force
from safempc_ros.core.safety.tube import Tube


def random_curves(seed):
    rng, shape = np.random.default_rng(seed), (2, KINDS)
    ranges = (-1, 1), (0.1, 3), (-3, -1), (0.05, 0.12)
    grid = Grid(*(rng.uniform(*each, shape) for each in ranges))
    inside = grid.centre + grid.scale * np.sinh(
        grid.first + grid.step * rng.uniform(1, KNOTS - 2, shape)
    )
    return grid, rng.standard_normal((*shape, KNOTS)), inside


@given(st.integers(0, 2**31))
def test_a_curve_is_scipys_spline_of_its_warped_argument(seed):
    grid, controls, arguments = random_curves(seed)
    values, slopes = grid.basis(arguments).of(controls)
    for own in np.ndindex(arguments.shape):
        spline = BSpline(np.arange(-2, KNOTS + 2), controls[own], 3)
        warped = np.arcsinh(
            (arguments[own] + [0, -1e-6, 1e-6] - grid.centre[own]) / grid.scale[own]
        )
        here, before, after = spline((warped - grid.first[own]) / grid.step[own])
        assert values[own] == pytest.approx(here, abs=1e-9)
        assert slopes[own] == pytest.approx((after - before) / 2e-6, rel=1e-4, abs=1e-4)


def test_a_curve_is_constant_beyond_its_knots():
    grid, controls, arguments = random_curves(0)
    far, further = (grid.basis(arguments + each).of(controls) for each in (1e3, 1e300))
    np.testing.assert_array_equal(far[0], further[0])
    assert not far[1].any()


def test_a_swing_that_is_in_doubt_does_not_count_as_a_larger_force():
    grid, mean, nothing = random_curves(0)[0], np.zeros((2, KINDS, KNOTS)), np.zeros(2)
    mean[:, 0], mean[:, 0, -4:] = 1.0, -5.0
    covariance = np.zeros((*mean.shape, KNOTS))
    covariance[0, 0, -6:, -6:] = 4.0
    force = Force(grid, mean, np.zeros((*mean.shape, 0)), covariance, 0 * mean, nothing, nothing)
    assert force.largest() == pytest.approx([5, 5])
    assert force.largest(beta=3) == pytest.approx([1, 5])


@pytest.mark.parametrize("effect", ["cogging", "dead_band"])
def test_the_doubt_over_a_box_holds_every_force_of_the_band(effect):
    system, rng = cabled(follows=False).system, np.random.default_rng(0)
    band = Tube(system, learned_on(effect, follows=False).controller.model).bound.band
    family, used = system.family, []
    for point in system.terminal.points(rng, 60):
        half = rng.uniform(0, 1, 3) * [0.1, 0.5, 0.3]
        points = point + half * rng.uniform(-1.5, 1.5, (200, 3)).clip(-1, 1)
        shares, local = rng.choice([-1.0, 1.0], (200, len(family.names))), band.at(point)
        moved = family.force_arguments(points) - local.arguments
        expected = local.mean + (local.slopes * moved).sum(axis=2) + shares @ local.coupling.T
        doubt = band.doubt(local, np.abs(family.reads) @ half, np.zeros(1))
        forces, there = band.force_of(points, shares), band.at(points)
        centres = there.mean + (there.coupling @ shares[:, :, None])[..., 0]
        # Some parameters need a force beyond the bound. No plant has those.
        possible = np.abs(centres) - band.width_at(there) <= band.bound
        used.append((possible * np.abs(forces - expected) / doubt.own).max())
    assert 0.5 < max(used) <= 1 + 1e-9
