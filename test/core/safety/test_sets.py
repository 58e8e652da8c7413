import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safempc_ros.core.safety import sets

cases = st.tuples(st.integers(0, 2**31), st.integers(1, 6))


def random_root(rng, size):
    return rng.standard_normal((size, size)) * 10 ** rng.uniform(-1, 1, (size, 1))


def sphere(rng, size, count=300):
    points = rng.standard_normal((count, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@given(cases)
def test_the_minkowski_sum_holds_every_sum_of_points(case):
    rng, size = np.random.default_rng(case[0]), case[1]
    a, b, metric = (random_root(rng, size) for _ in range(3))
    outer = sets.minkowski_sum(a @ a.T, b @ b.T, metric @ metric.T)
    for point in (sphere(rng, size) @ a.T + sphere(rng, size) @ b.T)[:50]:
        assert sets.ellipsoid_norm(point, outer) <= 1 + 1e-7
        assert sets.sum_norm(point, a @ a.T, b @ b.T) <= 1 + 1e-7


@given(cases)
def test_a_zonotopes_corners_are_in_its_ellipsoid(case):
    rng, size = np.random.default_rng(case[0]), case[1]
    generators, metric = rng.standard_normal((size, size + 2)), random_root(rng, size)
    shape = sets.zonotope_shape(generators, metric @ metric.T)
    for signs in rng.choice([-1, 1], (30, size + 2)):
        assert sets.ellipsoid_norm(generators @ signs, shape) <= 1 + 1e-7


def test_a_cube_has_the_shape_p_times_b_squared():
    np.testing.assert_allclose(
        sets.zonotope_shape(0.5 * np.eye(3), np.eye(3)), 3 * 0.25 * np.eye(3)
    )


@given(cases)
def test_the_smooth_bound_lies_just_above_the_largest_eigenvalue(case):
    rng, size = np.random.default_rng(case[0]), case[1]
    form, root = random_root(rng, size), random_root(rng, size)[:, : max(size - 1, 1)]
    form, shape = form @ form.T, root @ root.T
    expected = np.linalg.eigvals(form @ shape).real.max()
    assert expected * (1 - 1e-7) <= sets.eigenvalue_bounds(form[None], shape)[0] <= expected * 1.06


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("entry", [(0, 0), (2, 2), (0, 2), (2, 0)])
def test_the_eigenvalue_bounds_hide_nothing_that_is_not_finite(bad, entry):
    good, spoiled = np.eye(3) + 0.1, np.eye(3) + 0.1
    spoiled[entry] = bad
    with np.errstate(all="ignore"):
        assert not np.isfinite(sets.eigenvalue_bounds(good[None], spoiled)).any()
        found = sets.eigenvalue_bounds(np.array([spoiled, good]), good)
    assert not np.isfinite(found[0])
    assert found[1] == pytest.approx(1.3**2)


def test_a_polytopes_spread_is_the_sampled_reach():
    rng = np.random.default_rng(0)
    root, polytope = (
        random_root(rng, 2),
        sets.Polytope(rng.standard_normal((4, 2)), np.ones(4), tuple("abcd")),
    )
    sampled = (sphere(rng, 2, 100_000) @ root.T @ polytope.normals.T).max(axis=0)
    np.testing.assert_allclose(polytope.spread(root @ root.T), sampled, rtol=1e-5)


def test_a_box_knows_its_bounds_and_refuses_nan():
    box = sets.Polytope.box(np.array([-1, -np.inf]), np.array([2.0, 3.0]), "xy")
    np.testing.assert_array_equal(box.bounds(), [[-1, -np.inf], [2, 3]])
    assert box.contains(np.zeros(2))
    assert not box.contains(np.array([np.nan, 0]))
    assert box.distance(np.array([2.5, 0])) == 0.5
