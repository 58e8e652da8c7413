import json

import numpy as np
import pytest
from helpers import ROOT, safempc
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from safempc_ros import InputError, Simulator, load_plant
from safempc_ros.plants.settings import Settings

TEXT = (ROOT / "config/pendulum.yaml").read_text()
BOMB = "a0: &a0 [x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k}: &a{k} [{f'*a{k - 1}, ' * 8}]\n" for k in range(1, 12)
)


def load(tmp_path, data):
    path = tmp_path / "plant.yaml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return load_plant(path)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("0.001", "1e-3")
        .replace("[-1, 1]", "[-1.0, +1.]")
        .replace("steps: 50", "steps: 50.0"),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        ("# 30\xb0\n" + TEXT).encode("cp1252"),
        TEXT.replace("noise: [0.001, 0.0025]", "noise: {<<: {omega: 0.0025}, theta: 0.001}"),
    ],
    ids=["numbers", "bom", "crlf", "utf-16", "utf-16 without bom", "cp1252", "merge"],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, data):
    ours, shipped = load(tmp_path, data), load_plant("pendulum")
    assert ours.settings.derived == shipped.settings.derived
    assert ours.system.noise.deviation.tolist() == [0.001, 0.0025]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("period:", "peroid:", "peroid: unknown key; did you mean 'period'"),
        ("period: 0.05", "period: 0.05\nperiod: 0.1", "period: duplicate key"),
        ("period: 0.05", "period: fast", "period: expected number"),
        ("period: 0.05", "period: .nan", "period: expected number"),
        ("period: 0.05", "", "period: missing"),
        ("format: 1", "format: 2", "needs a newer"),
        ("[0.001, 0.0025]", "[0.001]", "noise: expected 2 entries"),
        ("theta: [-1, 1]", "thetta: [-1, 1]", "did you mean 'theta'"),
        ("theta: [-1, 1]", "theta: [1, -1]", "constraints.bounds.theta: empty"),
        ("[-0.368, 0.368]", "[-0.368, .inf]", "constraints.bounds.torque"),
        (
            "state_weights: [1, 2]\n  input_weights: [20]",
            "gain: [[1, 0.3]]",
            "backup.gain: does not stabilise",
        ),
        (
            "state_weights: [1, 2]\n  input_weights: [20]",
            "gain: [[1]]",
            "backup.gain: expected 1 rows of 2",
        ),
        (
            "noise:",
            "safe_set: {given: true, bounds: {theta: [-0.1, 0.1]}}\nnoise:",
            "safe_set: unbounded in omega",
        ),
        (
            "noise:",
            "safe_set: {bounds: {theta: [-1, 1]}, "
            "halfspaces: [{coefficients: {theta: 1}, limit: -2}]}\nnoise:",
            "safe_set: empty",
        ),
        ("noise:", "timing: {delay: 0.26}\nnoise:", "timing.delay: 0.26 s is more than 5 times"),
        ("noise:", "stop_command: [9]\nnoise:", "stop_command"),
        ("update_every: 1", "max_points: 1000000", "learning.max_points"),
        ("performance_horizon: 5", "solver: cautious", "planner.solver"),
        ("library:pendulum", "library:nothing", "dynamics.function"),
        ("library:pendulum", "library:cartpole", "dynamics.function"),
        ("{mass: 0.15,", "{mas: 0.15,", "simulation.parameters.mas"),
        ("name: pendulum", "name: !!python/object/apply:os.getcwd []", "tag"),
        ("name: pendulum", "name: &a [*a]", "alias to itself"),
        ("name: pendulum", "name: " + "[" * 5000, "nested"),
        ("name: pendulum", "name: 'open", "not valid YAML"),
        (TEXT, BOMB, "aliases are expanded"),
        (TEXT, "#" * 300_000, "larger than"),
        (TEXT, "", "expected mapping"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_by_name(tmp_path, old, new, expected):
    assert old in TEXT
    with pytest.raises(InputError, match=expected):
        load(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("command", ["check", "sim", "up"])
def test_the_command_line_exits_with_2(tmp_path, command):
    (tmp_path / "bad.yaml").write_text(TEXT.replace("noise:", "nosie:"))
    result = safempc(command, tmp_path / "bad.yaml")
    assert result.status == 2
    assert "nosie" in result.text


def test_a_given_safe_set_is_verified_and_a_failing_start_is_shown():
    def check(theta, omega):
        return safempc(
            "check",
            "pendulum",
            "--set",
            f"safe_set={{given: true, bounds: {{theta: [-{theta}, {theta}], "
            f"omega: [-{omega}, {omega}]}}}}",
        )

    assert check(0.2, 0.3).status == 0
    failed = check(0.6, 1)
    assert (failed.status, failed.safe) == (1, False)
    plant = load_plant("pendulum")
    simulator, angles = Simulator(plant), []
    simulator.state, simulator.parameters = np.array(list(failed.start.values())), failed.parameters
    for _ in range(40):
        simulator.step(plant.system.backup(simulator.state))
        angles.append(abs(simulator.state[0]))
    assert max(angles) > 1


def test_matrices_give_the_same_prior_in_continuous_and_discrete_time():
    a, b = [[0, 1], [19.62, 0]], [[0], [40]]
    exact = expm(0.05 * np.vstack([np.hstack([a, b]), np.zeros(3)]))[:2]
    discrete = {"a": exact[:, :2].tolist(), "b": exact[:, 2:].tolist(), "discrete": True}
    changes = [
        {"simulation.parameters": {}, "dynamics": each} for each in ({"a": a, "b": b}, discrete)
    ]
    shipped, *others = (
        load_plant("pendulum", each).system.prior(np.zeros(3))[1] for each in [{}, *changes]
    )
    np.testing.assert_allclose(others, [shipped, shipped], 1e-9)
    np.testing.assert_allclose(shipped, exact, 1e-5)


def test_the_backup_gain_is_the_reference_one_for_the_reference_plant():
    values = {
        "cart_mass": 0.5,
        "pole_mass": 0.5,
        "length": 0.5,
        "rail_friction": 0.1,
        "pivot_friction": 0,
    }
    plant = load_plant(
        "cartpole",
        {
            "dynamics.parameters": {name: {"value": value} for name, value in values.items()},
            "backup": {"state_weights": [4, 8, 12, 2], "input_weights": [40]},
        },
    )
    np.testing.assert_allclose(
        plant.system.backup.gain[0], [0.162, 0.636, -16.85, -2.826], rtol=5e-3
    )


def test_the_simulator_integrates_the_cartpoles_equations(cartpole):
    def rate(_, state):
        _, v, theta, omega = state
        sin, cos = np.sin(theta), np.cos(theta)
        acceleration = (1 - 0.1 * v + 0.5 * 9.81 * sin * cos - 0.25 * omega**2 * sin) / (
            0.5 + 0.5 * sin**2
        )
        return [v, acceleration, omega, (acceleration * cos + 9.81 * sin) / 0.5]

    simulator = Simulator(cartpole)
    for _ in range(10):
        simulator.step(np.ones(1))
    np.testing.assert_allclose(
        simulator.state,
        solve_ivp(rate, (0, 1), [-2, 0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1],
        1e-6,
    )


def test_sign_offset_and_wrapping():
    joint = {
        "name": "hinge",
        "position": "theta",
        "velocity": "omega",
        "input": "torque",
        "sign": -1,
        "offset": 3,
        "wrap": True,
    }
    joints = load_plant("pendulum", {"joints": [joint]}).settings.joints
    state = joints.state(["other", "hinge"], [9, 3.2 + 4 * np.pi], [9, 0.5])
    np.testing.assert_allclose(state, [-0.2, -0.5])
    np.testing.assert_allclose(joints.readings(state), [[3.2], [0.5]])
    assert joints.efforts(np.array([0.1])) == -0.1


def test_the_controller_never_sees_the_true_parameters(cartpole):
    other = load_plant("cartpole", {"simulation.parameters.pole_mass": 0.4712345})
    assert other.settings.to_json() == cartpole.settings.to_json()


def test_settings_from_a_bag_import_nothing():
    data = json.loads(load_plant("arm").settings.to_json())
    data["document"]["dynamics"]["function"] = "no_such_module:f"
    assert (
        Settings.from_json(json.dumps(data)).system.fingerprint
        == load_plant("arm").system.fingerprint
    )
    data["derived"]["rate"]["steps"][0][0] = "__import__"
    with pytest.raises(InputError, match="damaged"):
        Settings.from_json(json.dumps(data))
