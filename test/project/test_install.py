"""Installations outside the checkout, each in a new virtual environment or workspace."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT

pytestmark = [pytest.mark.install, pytest.mark.timeout(1200)]
# Another interpreter can be checked with SAFEMPC_TEST_PYTHON=python3.13.
PYTHON = os.environ.get("SAFEMPC_TEST_PYTHON", sys.executable)


@pytest.fixture
def run(tmp_path):
    inherited = ("PYTHONPATH", "LD_LIBRARY_PATH", "AMENT_PREFIX_PATH", "VIRTUAL_ENV")
    clean = {
        name: value
        for name, value in os.environ.items()
        if name not in inherited and not name.startswith(("ROS", "_ROS"))
    }
    clean["SAFEMPC_CACHE"] = str(tmp_path / "cache")

    def run(*command, env=clean):
        done = subprocess.run(
            command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        assert "no compiled kernel" not in done.stderr
        return done.stdout

    return run


@pytest.fixture
def source(tmp_path):
    ignored = shutil.ignore_patterns(
        ".*", "build", "install", "log", "paper", "*.egg-info", "__pycache__"
    )
    return shutil.copytree(ROOT, tmp_path / "src" / "safempc_ros", ignore=ignored)


def safe(output):
    return [episode["violations"] for episode in json.loads(output)["episodes"]] == [0, 0]


def test_pip_from_a_wheel(run, source, tmp_path):
    pip, safempc = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/safempc"
    run(PYTHON, "-m", "venv", "venv")
    run(pip, "wheel", "--no-deps", "--wheel-dir", "dist", source)
    run(pip, "install", "--no-compile", wheel := next((tmp_path / "dist").iterdir()))
    shutil.rmtree(source)
    assert safe(run(safempc, "sim", "cartpole", "--episodes", "2", "--json"))
    packed = {name.partition("/share/")[2] for name in zipfile.ZipFile(wheel).namelist()}
    needed = {f"{kind}/{path.name}" for kind in ("msg", "srv") for path in (ROOT / kind).iterdir()}
    assert "msg/Status.msg" in needed and needed <= packed


@pytest.mark.slow
def test_pip_with_ros_from_a_git_url(run, source, tmp_path):
    pip, safempc = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/safempc"
    run(PYTHON, "-m", "venv", "venv")
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"
    for words in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *words)
    run(pip, "install", f"safempc_ros[ros] @ git+file://localhost{source}")
    shutil.rmtree(source)
    assert safe(run(safempc, "up", "cartpole", "--episodes", "2", "--lockstep", "--json"))


@pytest.mark.slow
def test_colcon_builds_the_package_with_links_and_with_copies(ros, run, source, tmp_path):
    from safempc_ros.nodes.common.messages import build_environment

    environment = build_environment()
    environment["PYTHONPATH"] = ":".join(
        part for part in environment.get("PYTHONPATH", "").split(":") if part != str(ROOT)
    )
    build = "colcon", "build", "--base-paths", "src"
    cmake = "--cmake-args", f"-DPython3_EXECUTABLE={sys.executable}"
    programs = "install/safempc_ros/lib/safempc_ros"

    def sourced(command):
        return run("sh", "-c", f". install/setup.sh && {command}", env=environment)

    run(*build, "--symlink-install", *cmake, env=environment)
    assert all(os.access(each, os.X_OK) for each in (tmp_path / programs).iterdir())
    assert safe(sourced(f"{programs}/safempc up cartpole --episodes 2 --lockstep --json"))
    # `ros2 launch` has the system's Python, which must find what the launch files import.
    system_python = Path(sys.base_prefix, "bin/python3")
    probe = "import safempc_ros.bringup.graph as g; from safempc_ros import load_plant; print(g)"
    assert str(tmp_path / "install") in sourced(f"{system_python} -c '{probe}'")

    # What was compiled serves again. Only the links that the first build made must go.
    shutil.rmtree(tmp_path / "install")
    shutil.rmtree(tmp_path / "build/safempc_ros/ament_cmake_python")
    run(*build, *cmake, "-DAMENT_CMAKE_SYMLINK_INSTALL=OFF", env=environment)
    test = "colcon", "test", "--base-paths", "src", "--return-code-on-test-failure"
    one_file = environment | {"PYTEST_ADDOPTS": "-k test_storage"}
    run(*test, "--ctest-args", "-R", "learning", env=one_file)
    shutil.rmtree(source)
    shutil.rmtree(tmp_path / "build")
    assert safe(sourced(f"{programs}/safempc up cartpole --episodes 2 --lockstep --json"))
