"""The lists of dependencies agree with the source, and a shell that cannot work is refused."""

import ast
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from helpers import ROOT

MANIFEST = {
    each.text
    for each in ElementTree.parse(ROOT / "package.xml").getroot()
    if each.tag in ("depend", "exec_depend")
}
SOURCE = [path.read_text() for path in (ROOT / "safempc_ros").rglob("*.py")]


def test_the_manifest_has_every_ros_package_that_is_used_or_started():
    pattern = r'\b([a-z]\w*_(?:msgs|srvs|interfaces))[./](?:msg|srv|action)\b|package="(\w+)"'
    used = {"".join(found) for text in SOURCE for found in re.findall(pattern, text)}
    assert {"geometry_msgs", "rviz2"} <= used
    assert used - {"safempc_ros"} <= MANIFEST


def test_a_workspace_gets_every_library_and_rosdep_needs_no_pip():
    text = (ROOT / "pyproject.toml").read_text()
    needed = ast.literal_eval(re.search(r"^dependencies = (\[.*?^\])", text, re.M | re.S)[1])
    listed = re.findall(r"^[\w-]+", (ROOT / "requirements-colcon.txt").read_text(), re.M)
    # Matplotlib brings contourpy.
    have = {name.lower().removeprefix("python3-") for name in [*listed, *MANIFEST, "contourpy"]}
    names = {re.match(r"[\w-]+", each)[0].lower().replace("pyyaml", "yaml") for each in needed}
    assert names <= have
    assert not [name for name in MANIFEST if name.endswith("-pip")]


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"ROS_DISTRO": "humble"}, "needs Jazzy or later"),
        ({"ROS_DISTRO": "noetic", "ROS_VERSION": "1"}, "needs Jazzy or later"),
        ({"ROS_DISTRO": "jazzy"}, "cannot import its rclpy"),
        ({"PYTHON": "no-such-python"}, "is not Python 3.10"),
    ],
)
def test_a_shell_that_cannot_work_is_refused_before_the_set_up(tmp_path, variables, cause):
    (tmp_path / "rclpy.py").write_text("raise ImportError('built for another Python')")
    environment = {
        "PATH": os.environ["PATH"],
        "PYTHON": sys.executable,
        "PYTHONPATH": str(tmp_path),
        "SAFEMPC_CACHE": str(tmp_path / "cache"),
    }
    done = subprocess.run(
        [ROOT / "scripts/run"], env=environment | variables, capture_output=True, timeout=60
    )
    assert (done.returncode, cause in done.stderr.decode()) == (2, True)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("distribution", "cause"), [("humble", "Jazzy or later"), ("jazzy", "cannot import")]
)
def test_an_installed_package_refuses_such_a_shell_too(tmp_path, distribution, cause):
    (tmp_path / "rclpy.py").write_text("raise ImportError('built for another Python')")
    environment = os.environ | {
        "ROS_DISTRO": distribution,
        "PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}",
    }
    command = [sys.executable, "-m", "safempc_ros", "up", "cartpole"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert cause in done.stderr
    assert "Traceback" not in done.stderr
