"""The checks of a launched graph: under `up`, and under launch_testing where that is installed."""

import os
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from helpers import ROOT
from launch_checks import check_learning, check_lifecycle


def test_learning_under_up(recorded):
    bag, result = recorded
    assert (result.status, "ended with" in result.text) == (0, False), result.text
    check_learning(bag)


@pytest.mark.thorough
@pytest.mark.alone
def test_the_lifecycle_under_up(ros):
    command = [sys.executable, "-m", "safempc_ros", "up", "pendulum", "--no-autostart"]
    command += ["--namespace=left", f"--domain={os.environ['ROS_DOMAIN_ID']}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as up:
        try:
            check_lifecycle("left")
        finally:
            up.send_signal(signal.SIGINT)
        errors = up.communicate(timeout=60)[1]
    assert (up.returncode, "ended with" in errors) == (0, False), errors


@pytest.mark.skipif(
    not (find_spec("launch_ros") and find_spec("launch_testing")),
    reason="launch_ros and launch_testing are not installed",
)
@pytest.mark.parametrize("name", [pytest.param("lifecycle", marks=pytest.mark.alone), "learning"])
def test_with_launch_testing(name, tmp_path):
    from ament_index_python import get_packages_with_prefixes

    from safempc_ros.bringup.supervisor import claim_domain

    if "safempc_ros" not in get_packages_with_prefixes():
        pytest.skip("safempc_ros is not built and sourced in a colcon workspace")
    environment = os.environ | {
        "ROS_DOMAIN_ID": str(claim_domain()),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "PYTHONPATH": f"{ROOT / 'test'}:{os.environ.get('PYTHONPATH', '')}",
    }
    command = [
        sys.executable,
        "-m",
        "launch_testing.launch_test",
        Path(__file__).with_name(f"{name}_launch.py"),
    ]
    assert subprocess.run(command, env=environment, cwd=tmp_path, timeout=300).returncode == 0
