"""The command that gives the README's figures, and its judge."""

import ast
import math
import subprocess
import sys

import pytest
import yaml
from helpers import ROOT, rig_file


def figures(*arguments):
    """The exit status, and the table's one row by the names of its columns."""
    command = [sys.executable, ROOT / "rigs/figures.py", "--jobs", "1", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "Traceback" not in done.stderr, done.stderr
    header, _, row = (
        [cell.strip() for cell in line.split("|")] for line in done.stdout.splitlines()
    )
    return done.returncode, dict(zip(header, row, strict=True))


@pytest.mark.thorough
def test_a_rig_ends_near_its_optimum_as_the_readme_says():
    status, row = figures(rig_file("direct_drive"), "--seeds", "1")
    assert (status, row["Violations"], row["Between ticks"], row["Remark"]) == (0, "0", "0", "")
    assert 1 <= float(row["Last cost"]) <= 1.03


@pytest.mark.slow
def test_a_learned_safe_set_that_is_slower_than_the_declared_one_is_not_kept():
    """Seed 2 finds one that costs 1% more, and would end at 1.022."""
    status, row = figures(rig_file("direct_drive"), "--seeds", "3")
    assert status == 0 and float(row["Last cost"]) <= 1.015


RIGS = "direct_drive", "short_cart", "rotary", "wide_arm"
EFFECTS = "cogging", "offset", "spring", "drag", "dead_band"


@pytest.mark.slow
@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("file", ["declared", "plain"])
@pytest.mark.parametrize("rig", RIGS)
def test_an_effect_that_the_equations_lack_is_learned(rig, file, effect):
    status, row = figures(rig_file(rig), "--seeds", "1", "--effect", effect, "--file", file)
    assert (status, row["Remark"]) == (0, "") or file == "plain"
    assert float(row["Last cost"]) <= min(1.2, 1.03 * float(row["First cost"]))
    short, planned, chatter = (float(row[key][:-1]) for key in ("Short", "Planned", "Chatter"))
    assert short <= 3 and planned >= 95 and chatter <= 5


@pytest.mark.slow
@pytest.mark.parametrize("rig", RIGS)
def test_a_rough_rig_learns_a_spring(rig):
    options = "--seeds", "1", "--effect", "spring", "--file", "declared"
    status, row = figures(rig_file(f"rough/{rig}"), *options)
    assert status == 0 and float(row["Last cost"]) <= 1.35


def mass_on_a_rail(folder, limit, stiffness, goal):
    """It starts at 0, and a spring pulls it to the goal."""
    (folder / "rail.py").write_text(
        f"def rail(x, u, p):\n    return [x[1], u[0] - {stiffness} * (x[0] - {goal})]\n"
    )
    document = {
        "period": 0.1,
        "joints": [{"name": "q", "input": "force"}],
        "dynamics": {"function": "rail.py:rail", "parameters": {}},
        "constraints": {"bounds": {"q": [-1, limit], "force": [-100, 100]}},
        "backup": {"state_weights": [1, 1], "input_weights": [1e9]},
        "noise": [0, 0],
        "task": {"goal": {"q": goal}, "weights": {"q": 1}, "episodes": 1, "steps": 5},
        "simulation": {"parameters": {}},
    }
    (folder / "rail.yaml").write_text(yaml.safe_dump(document))
    return folder / "rail.yaml"


@pytest.mark.parametrize(
    ("limit", "expected"),
    [(0.21, (0, "0", "0")), (0.19, (1, "0", "14")), (0.17, (1, "4", "22"))],
    ids=["within", "between ticks", "at ticks"],
)
def test_a_broken_limit_fails_the_command(tmp_path, limit, expected):
    """The LQR hardly acts, so q = 0.1 - 0.1 cos(4 pi t), whose peak lies between two ticks."""
    plant = mass_on_a_rail(tmp_path, limit, stiffness=(4 * math.pi) ** 2, goal=0.1)
    status, row = figures(plant, "--lqr", "--seeds", "2")
    assert (status, row["Violations"], row["Between ticks"]) == expected


def test_a_plant_file_without_a_task_is_refused_by_name():
    command = [sys.executable, ROOT / "rigs/figures.py", ROOT / "examples/dfki_pendulum.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "dfki_pendulum.yaml lacks 'task'" in done.stderr


@pytest.mark.parametrize("name", ["true_plant", "judge", "lqr", "surprise", "equations"])
def test_the_judge_imports_nothing_of_the_package(name):
    nodes = ast.walk(ast.parse((ROOT / "rigs" / f"{name}.py").read_text()))
    imports = [ast.unparse(each) for each in nodes if isinstance(each, ast.Import | ast.ImportFrom)]
    assert imports
    assert not [each for each in imports if "safempc_ros" in each or "trial" in each]
