"""At odd but possible values, a plant works or the error names the cause."""

import os
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, safempc, slow
from scipy.linalg import solve_discrete_are

from safempc_ros import InputError, SafeMpc, Simulator, load_plant
from safempc_ros.core.design.defaults import input_penalties
from safempc_ros.core.riccati import _by_doubling, solve_riccati
from safempc_ros.urdf.description import Description

HOIST = ROOT / "test/plants/files/hoist.yaml"


@pytest.mark.parametrize("seed", range(5))
def test_doubling_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    a, b, root = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(4, 4))
    problem = a, b, root @ root.T, np.diag(rng.uniform(0.1, 10, 2))
    np.testing.assert_allclose(_by_doubling(*problem), solve_discrete_are(*problem), rtol=1e-7)


def test_a_filter_is_found_for_any_period_and_noise():
    for period in np.geomspace(1e-4, 1, 25):
        a, push = np.array([[1, period], [0, 1 - period / 2]]), np.array([period / 2, 1])
        q = np.outer(push, push) + 1e-4 * np.diag(push**2)
        for noise in np.geomspace(1e-6, 1e6, 13):
            r = noise * np.diag(q.diagonal())
            x = solve_riccati(a.T, np.eye(2), q, r)
            again = a @ (x - x @ np.linalg.solve(r + x, x)) @ a.T + q
            np.testing.assert_allclose(again.diagonal(), x.diagonal(), rtol=1e-4)


def test_a_plant_that_cannot_be_held_has_no_solution():
    with pytest.raises(np.linalg.LinAlgError, match="no finite solution"):
        solve_riccati(np.diag([2.0, 0.5]), np.array([[0.0], [1.0]]), np.eye(2), np.eye(1))


def test_default_penalties_are_found_for_any_noise():
    system = load_plant(HOIST).system
    jacobian = system.family.dynamics.linearise(system.origin, system.family.middle).jacobian
    for factor in (0, 1e-12, 1e-6, 1e-3, 1e3):
        noise = replace(system.noise, deviation=factor * system.noise.deviation)
        penalties = np.array(input_penalties(system.backup, noise, jacobian, system.task.weights))
        assert ((penalties > 0) & (penalties < np.inf)).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "overrides",
    [
        {"noise": [0, 0]},
        slow({"noise": [1e-15, 0.003]}),
        slow({"period": 0.01}),
        {"period": 0.025},
        {"constraints.bounds.height_rate": [-1e12, 1e12]},
    ],
    ids=str,
)
def test_it_plans(overrides):
    plant = load_plant(HOIST, overrides)
    mpc, robot = SafeMpc(plant), Simulator(plant)
    for _ in range(20):
        robot.step(mpc(robot.measure()))
        assert plant.system.state_constraints.contains(robot.state)
    assert mpc.mode == "planned"


@pytest.mark.thorough
def test_with_a_force_limit_of_1e12_it_stays_safe():
    result = safempc("sim", HOIST, "--episodes", 1, "--set", "constraints.bounds.force=[0,1e12]")
    assert (result.status, result.episodes[0]["violations"]) == (0, 0)


@pytest.mark.parametrize(
    "bounds",
    [
        {"height_rate": [-1e-7, 1e-7]},
        {name: [-1e12, 1e12] for name in ("height", "height_rate", "force")},
    ],
    ids=["tiny", "huge"],
)
def test_limits_out_of_all_proportion_are_named(bounds):
    overrides = {f"constraints.bounds.{name}": ends for name, ends in bounds.items()}
    with pytest.raises(InputError, match=r"hoist\.yaml: constraints: .* larger or smaller"):
        load_plant(HOIST, overrides)


def test_an_infinite_slope_at_the_setpoint_is_named(tmp_path):
    (tmp_path / "root.py").write_text(
        "import casadi as ca\n"
        "def rate(x, u, p):\n"
        "    drag = p['drag'] * ca.sign(x[1]) * ca.sqrt(ca.fabs(x[1]))\n"
        "    return [x[1], (u[0] - drag) / (3 + p['payload'])]\n"
    )
    with pytest.raises(InputError, match="slopes are not finite at the backup setpoint"):
        load_plant(
            HOIST,
            {
                "dynamics.function": f"{tmp_path}/root.py:rate",
                "constraints.bounds.force": [-40, 40],
            },
        )


def test_an_ascii_locale_gets_signs_spelled_out(tmp_path):
    (tmp_path / "plant.yaml").write_text("±é: 1\n", encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = safempc("check", tmp_path / "plant.yaml", env=os.environ | ascii_only)
    assert (result.status, r"+/-\xe9" in result.text) == (2, True)


@pytest.mark.thorough
def test_an_ascii_locale_prints_a_plants_own_names():
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = safempc("check", HOIST, "--set", r'name="gr\xfce"', env=os.environ | ascii_only)
    assert (result.status, r"gr\xfce: states" in result.text) == (0, True)


def chain(folder, links, extra=""):
    parts = [f'<link name="l{k}"/>' for k in range(links)] + [
        f'<joint name="j{k}" type="fixed"><parent link="l{k - 1}"/><child link="l{k}"/></joint>'
        for k in range(links - 1, 0, -1)
    ]
    (folder / "chain.urdf").write_text(f'<robot name="chain">{"".join(parts)}{extra}</robot>')
    section = {"urdf": "chain.urdf", "xacro_arguments": {}, "locked": {}, "links": {}}
    return Description(section, folder)


def test_a_long_chain_of_links_is_read_in_order(tmp_path):
    assert list(chain(tmp_path, 3000).joints) == [f"j{k}" for k in range(1, 3000)]


def test_a_urdf_that_no_stack_would_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="5001 links, and the limit is 5000"):
        chain(tmp_path, 5001)
    with pytest.raises(InputError, match="nests elements over 100 deep"):
        chain(tmp_path, 2, "<a>" * 3000 + "</a>" * 3000)


@pytest.mark.thorough
def test_equations_that_are_undefined_beside_the_safe_set_are_named(tmp_path):
    (tmp_path / "fading.py").write_text(
        "import casadi as ca\n"
        "def rate(x, u, p):\n"
        "    return [x[1], u[0] * ca.sqrt(1 - (x[1] / 3) ** 2) / p['mass']]\n"
    )
    (tmp_path / "fading.yaml").write_text(
        "name: fading\n"
        "period: 0.02\n"
        "joints: [{name: q, input: u}]\n"
        "dynamics: {function: fading.py:rate, parameters: {mass: {value: 1, range: [0.8, 1.2]}}}\n"
        "constraints: {bounds: {q: [-2, 2], u: [-10, 10]}}\n"
        "backup: {state_weights: [10, 1], input_weights: [0.1]}\n"
        "noise: [0.001, 0.01]\n"
    )
    said = safempc("check", tmp_path / "fading.yaml").text
    assert "the equations are undefined or overflow somewhere in q -2 to 2, q_rate" in said
    assert "nan" not in said
    kept = "constraints.bounds.q_rate=[-2.5, 2.5]"
    assert safempc("check", tmp_path / "fading.yaml", "--set", kept).status == 0
