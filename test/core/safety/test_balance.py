"""Plants that do not stand at the rest point, and rest points that cannot hold them."""

import numpy as np
import pytest
from helpers import thorough
from loops import FILES, plant
from machine import Machine, corners

from safempc_ros import SafeMpcError, load_plant
from safempc_ros.core.safety.verification import verdict

STRONGEST = {"pull": 12, "drag": 2, "mass": 1.1}


def balances(loaded, position, parameters):
    system = loaded.system
    rest, values = system.backup.rest_at(np.array([position]))[0], system.family.middle.copy()
    values[: len(parameters)] = list(parameters.values())
    return rest, system.certificate.loop.balances(rest[None], values[None])


def hold(system, machine, rest, steps):
    """The backup policy and its observer."""
    family, observed = system.family, system.augment(machine.state, rest[-1:])
    for _ in range(steps):
        command = system.backup(observed, rest)
        machine.step(command)
        observed = family.dynamics.step(np.append(observed, command), family.middle)
        shown = machine.read()[system.noise.reported]
        observed += system.observer.gain @ (shown - observed[system.noise.seen])


@pytest.mark.parametrize(
    ("name", "position"), [("soft_spring", 0.4), ("rough_link", 0.8), ("late_link", 0.8)]
)
def test_a_balance_is_where_an_independent_simulator_comes_to_stand(name, position):
    loaded = plant(name)
    parameters = corners(loaded)[-1]
    rest, found = balances(loaded, position, parameters)
    machine = Machine(loaded, parameters, share=0.5)
    machine.make_ideal()
    machine.reset(rest[:2])
    hold(loaded.system, machine, rest, 500)
    assert abs(machine.state[0] - position) > 1e-3
    assert found.points[0, 0] - position == pytest.approx(machine.state[0] - position, rel=0.02)


def test_a_plant_that_only_creeps_has_no_balance():
    loaded = plant("soft_spring")
    rest, found = balances(loaded, 0.49, STRONGEST)
    assert np.isnan(found.points).all()
    machine = Machine(loaded, STRONGEST)
    machine.reset(rest[:2])
    hold(loaded.system, machine, rest, 100)
    assert (machine.violations, abs(machine.state[1]) < 0.1) == (0, True)
    with np.errstate(all="ignore"):
        hold(loaded.system, machine, rest, 500)
    assert machine.violations


def test_a_run_that_lingers_at_an_unstable_balance_has_not_come_to_rest():
    loaded = plant("soft_spring")
    rest, found = balances(loaded, 0.25, STRONGEST)
    stiffness = -loaded.system.backup.gain_at(rest)[0, 0]
    _, stable, unstable = np.sort(np.roots([12, 0, -stiffness, stiffness * 0.25 + rest[-1]]))
    assert found.points[0, 0] == pytest.approx(stable)
    assert found.nearest_to(np.array([[stable + 0.05, 0]]))
    assert not found.nearest_to(np.array([[unstable - 0.01, 0]]))


def test_the_furthest_starts_of_a_set_are_safe_for_a_minute_at_the_worst_corner():
    loaded = plant("soft_spring")
    system, safe_set = loaded.system, loaded.system.certificate.safe_set
    (rest,) = safe_set.edges(np.array([[1.0]]))
    assert rest[0] > 0.1
    for start in safe_set.furthest_along(np.tile(rest, (2, 1)), np.array([[1, 0], [1, 0.5]])):
        machine = Machine(loaded, STRONGEST)
        machine.reset(start)
        hold(system, machine, rest, 3000)
        assert machine.violations == 0


def test_a_plant_that_lingers_on_a_cog_gets_the_time_to_come_to_rest():
    loaded = plant("cogging")
    system, safe_set = loaded.system, loaded.system.certificate.safe_set
    assert np.ptp(safe_set.extent[:, 0]) > 5.7
    rest, left = system.backup.rest_at(np.array([1.05]))[0], []
    furthest = safe_set.boundary_along(rest[None], np.array([[1.0, 0.0]]))[0, 0]
    for start in np.linspace(1.6, min(furthest, 2.0), 5):
        machine = Machine(loaded, {"cogging": 0.15, "inertia": 0.022})
        machine.reset([start, 0.0])
        hold(system, machine, rest, system.certificate.loop.settling_steps)
        left.append(machine.state[0] - rest[0])
        hold(system, machine, rest, 400)
        assert machine.state == pytest.approx(rest[:2], abs=0.05)
    assert max(left) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("ends", [[0, 0.15], [0.08, 0.12], [0.1, 0.1]])
def test_any_range_of_cogging_leaves_the_whole_travel(ends):
    loaded = load_plant(FILES / "cogging.yaml", {"dynamics.parameters.cogging.range": ends})
    assert np.ptp(loaded.system.certificate.safe_set.extent[:, 0]) > 5.7


@pytest.mark.thorough
def test_a_swing_that_friction_damps_only_while_it_is_small_is_found(monkeypatch):
    bounds = {"motor": [-0.1, 0.1], "motor_rate": [-0.45, 0.45]}
    together = [
        {"coefficients": {f"motor{rate}": side, f"load{rate}": -side}, "limit": limit}
        for rate, limit in (("", 0.003), ("_rate", 0.04))
        for side in (1, -1)
    ]
    changes = {"safe_set": {"given": True, "bounds": bounds, "halfspaces": together}}
    with pytest.raises(SafeMpcError, match=r"load = 0\.7.* breaks '.*motor.*load.*' after \d\d"):
        load_plant(FILES / "belt.yaml", changes)
    # Its poles are stable, and it keeps its limits for as long as they take to settle.
    monkeypatch.setattr(verdict, "_prolonged", lambda loop, safe_set, first, margin: first)
    monkeypatch.setattr("safempc_ros.plants.loader.write_checked", lambda *_: None)
    assert load_plant(FILES / "belt.yaml", changes).system.certificate.evidence.slowest_pole < 1


@pytest.mark.slow
def test_the_set_that_is_found_for_such_a_swing_is_safe_for_a_minute():
    loaded = plant("belt")
    starts, rests = loaded.system.certificate.safe_set.sample(np.random.default_rng(0), 20)
    for start, rest in zip(starts, rests, strict=True):
        machine = Machine(loaded, {"stiffness": 90, "load": 0.7, "friction": 0.012}, late=1)
        machine.reset(start)
        hold(loaded.system, machine, rest, 6000)
        assert machine.violations == 0


@pytest.mark.slow
def test_a_stable_creep_is_not_refused_for_a_short_period():
    certificate = plant("creeping").system.certificate
    assert 1 - 1 / 20_000 < certificate.evidence.slowest_pole < 1
    assert np.ptp(certificate.safe_set.extent[:, 0]) > 5.5


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("pendulum", {"period": 0.0125}),
        (FILES / "swing.yaml", {}),
        thorough(FILES / "swing.yaml", {"dynamics.parameters.length.range": [0.46, 0.54]}),
        *(
            pytest.param(
                FILES / "swing.yaml",
                {"constraints.bounds.angle": [-limit, limit]},
                marks=pytest.mark.slow,
            )
            for limit in (4, 1e12)
        ),
    ],
    ids=["pendulum", "swing", "narrower", "tighter limit", "no limit"],
)
def test_bad_rest_points_cost_travel_and_not_speed(name, changes):
    safe_set = load_plant(name, changes).system.certificate.safe_set
    low, high = safe_set.towards(safe_set.backup.home).bounds()
    assert min(-low[1], high[1]) > 1.5
