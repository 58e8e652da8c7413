"""Slips in a plant file that used to pass in silence, or fail with another cause."""

import cProfile

import pytest
from helpers import ROOT

from safempc_ros import InputError, load_plant
from safempc_ros.plants.loader import overridden
from safempc_ros.plants.slips import doubts
from safempc_ros.plants.yaml_reader import parse_yaml, read_yaml

TEXT = (ROOT / "config/pendulum.yaml").read_text()
NAMES = [
    ("cp1251", "маятник"),
    ("gbk", "倒立摆"),
    ("shift_jis", "倒立振子"),
    ("shift_jis", "アーム"),
]


def load_with(tmp_path, term):
    (tmp_path / "rig.py").write_text(
        "import math\nimport casadi as ca\nimport numpy as np\nfrom math import cos as cosine\n"
        "def f(x, u, p):\n"
        f"    return [x[1], 19.6 * ({term}) + u[0] / (p['mass'] / 4)]\n"
    )
    return load_plant("pendulum", {"dynamics.function": f"{tmp_path}/rig.py:f"})


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("math.sin(x[0])", "line 6 gives a symbol to math.sin. Use casadi.sin"),
        ("math.sqrt(2) * cosine(x[0])", "casadi.cos"),
        ("x[0] * math.exp(p['length'])", "casadi.exp"),
        ("x[0] - 1e-4 * math.copysign(1, x[1])", "casadi.copysign"),
        ("math.sqrt(2) * float(x[0])", "turns a symbol into a number"),
        ("np.array([x[0]], dtype=float)[0]", "turns a symbol into a number"),
        ("max(x[0], -1)", "casadi.fmax"),
    ],
)
def test_a_symbol_that_is_taken_for_a_number_is_named(tmp_path, term, advice):
    with pytest.raises(InputError, match=advice):
        load_with(tmp_path, term)


@pytest.mark.parametrize(
    ("changes", "doubted"),
    [
        ({"constraints.bounds.theta": [-20, 20]}, "0.349 rad"),
        ({"safe_set.bounds.theta": [-1, 5]}, "safe_set.bounds.theta: 5"),
        ({"constraints.bounds.theta": [-3.15, ".inf"]}, None),
        ({"constraints.bounds.theta": [2, 4.2], "backup.setpoint": [3.14, 0]}, None),
        ({"constraints.bounds.omega": [-20, 20]}, None),
    ],
)
def test_bounds_that_a_wrapped_joint_cannot_reach_are_doubted(changes, doubted):
    found = doubts(overridden(parse_yaml(TEXT), changes))
    assert [doubted in each and "degrees?" in each for each in found] == [True] * bool(doubted)


@pytest.mark.parametrize(("encoding", "name"), NAMES)
def test_a_name_in_a_code_page_is_never_garbled_in_silence(tmp_path, caplog, encoding, name):
    path = tmp_path / "plant.yaml"
    path.write_bytes(TEXT.replace("name: pendulum", f"name: {name}").encode(encoding))
    try:
        read_yaml(path)
        said = caplog.text
    except InputError as error:
        said = str(error)
    assert "UTF-8" in said


@pytest.mark.parametrize(("encoding", "name"), [*NAMES, ("utf-8", "маятник")])
def test_a_comment_may_be_in_any_code_page(tmp_path, caplog, encoding, name):
    path = tmp_path / "plant.yaml"
    path.write_bytes(f"# {name}\n{TEXT}".encode(encoding))
    assert (read_yaml(path), caplog.text) == (parse_yaml(TEXT), "")


def test_a_plant_loads_under_a_profiler():
    assert cProfile.Profile().runcall(load_plant, "cartpole").system.name == "cartpole"
