"""Runs the launch_testing files beside this one, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["lifecycle", "learning"])
def test_with_launch_testing(name, tmp_path):
    pytest.importorskip("launch_ros", reason="launch_ros is not installed")
    pytest.importorskip("launch_testing", reason="launch_testing is not installed")
    from ament_index_python import get_packages_with_prefixes

    from safempc_ros.bringup.supervisor import claim_domain

    if "safempc_ros" not in get_packages_with_prefixes():
        pytest.skip("safempc_ros is not built and sourced in a colcon workspace")
    environment = os.environ | {
        "ROS_DOMAIN_ID": str(claim_domain()),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
    }
    command = [
        sys.executable,
        "-m",
        "launch_testing.launch_test",
        Path(__file__).with_name(f"{name}_launch.py"),
    ]
    assert subprocess.run(command, env=environment, cwd=tmp_path, timeout=300).returncode == 0
