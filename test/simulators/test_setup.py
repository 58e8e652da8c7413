"""Finding and setting up a Gazebo. Small scripts stand in for the programs that a user may have."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from helpers import ROOT, safempc, survivors

from safempc_ros import SafeMpcError, load_plant
from safempc_ros.files import cache_dir
from safempc_ros.simulators.choice import find_gazebo
from safempc_ros.simulators.classic import Classic
from safempc_ros.simulators.harmonic import Harmonic

REFUSED = "echo 'bwrap: loopback: Failed RTM_NEWADDR: Operation not permitted' >&2; exit 1"
# Its fourth argument is the prefix.
CREATE = f'echo "linking $@"; {shutil.which("mkdir")} -p $4/share/gz; : >$4/share/gz/sim8.yaml'
OPEN_LOOP = """
import sys, open_loop, safempc_ros
from safempc_ros.simulators import choice, models, server
gazebo = choice.find_gazebo(choice.prepare("gz-sim"))
model = models.plant_model(safempc_ros.load_plant("pendulum"))
print(open_loop.run(gazebo, model, [0.2, 0], [0])[-1, 0, 0], flush=True)
running = server.Server(gazebo, model, 10**7)
print(open("/proc/net/dev").read().split("wire:")[-1].split()[9], flush=True)
sys.stdin.read()
"""


def script(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """The only folder on the PATH of a machine with no Gazebo."""
    for name in ("MAMBA_EXE", "CONDA_EXE", "GZ_CONFIG_PATH", "SAFEMPC_SANDBOX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SAFEMPC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_the_users_conda_sets_it_up_once_and_shows_its_progress(programs, name, capfd):
    script(programs / name, CREATE)
    assert find_gazebo("gazebo") == find_gazebo("gz-sim")
    out, progress = capfd.readouterr()
    assert (out, progress.count("linking")) == ("", 1)
    assert "--override-channels --channel conda-forge gz-sim8" in progress


def test_a_set_up_that_fails_is_not_used_and_is_tried_again(programs):
    script(programs / "conda", f"{CREATE}; exit 3")
    with pytest.raises(SafeMpcError, match="conda ended with status 3"):
        find_gazebo("gazebo")
    with pytest.raises(SafeMpcError, match="Gazebo is missing"):
        find_gazebo("gz-sim", set_up=False)
    script(programs / "conda", CREATE)
    assert isinstance(find_gazebo("gazebo"), Harmonic)


def test_the_harmonic_of_a_sourced_ros_comes_first(programs, tmp_path, monkeypatch):
    opt = tmp_path / "jazzy/opt"
    script(programs / "gz")
    script(programs / "micromamba", "exit 1")
    script(opt / "gz_sim_vendor/share/gz/sim8.yaml")
    (opt / "gz_math_vendor/include/gz/math7").mkdir(parents=True)
    monkeypatch.setenv(
        "GZ_CONFIG_PATH", f"{opt}/sdformat_vendor/share/gz:{opt}/gz_sim_vendor/share/gz"
    )
    found = find_gazebo("gazebo")
    assert found == Harmonic(opt / "gz_sim_vendor")
    assert f"-I{opt}/gz_math_vendor/include/gz/math7" in found.compiler("")


def test_with_no_conda_it_takes_classic_and_says_how_to_get_harmonic(programs, caplog):
    script(programs / "gzserver")
    script(programs / "bwrap")
    assert find_gazebo("gazebo") == Classic(None)
    assert "micromamba, mamba or conda" in caplog.text
    with pytest.raises(SafeMpcError, match="micromamba, mamba or conda"):
        find_gazebo("gz-sim")


def test_if_nothing_may_be_downloaded_it_says_that_gazebo_is_missing(ros, tmp_path):
    script(tmp_path / "bin/micromamba", CREATE)
    path = f"{tmp_path}/bin:{Path(sys.executable).parent}"
    load_plant("pendulum")  # There is no compiler on that path, so it gets what is cached.
    for folder in ("plants", "native"):
        (tmp_path / folder).symlink_to(cache_dir() / folder)
    nothing = {"SAFEMPC_CACHE": str(tmp_path), "SAFEMPC_SANDBOX": "0", "PATH": path}
    result = safempc("up", "pendulum", "--sim", "gazebo", env=os.environ | nothing)
    assert result.status == 1
    assert "Gazebo is missing" in result.text


def test_under_apparmor_classic_names_the_remedy(programs):
    script(programs / "gzserver")
    script(programs / "bwrap", REFUSED)
    with pytest.raises(SafeMpcError, match="apparmor_restrict_unprivileged_userns=0"):
        find_gazebo("gazebo-classic")


@pytest.mark.thorough
def test_under_apparmor_harmonic_runs_sends_nothing_out_and_leaves_nothing(harmonic, tmp_path):
    """In a network of the test's own, whose default route is a wire that counts its packets."""
    network = (
        "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6; ip link set lo up && "
        "ip link add end type veth peer name wire && ip link set end up && ip link set wire up && "
        "ip address add 10.99.0.1/24 dev wire && ip route add default dev wire"
    )
    inside = "unshare", "--map-root-user", "--net", "sh", "-c"
    if not shutil.which("unshare") or subprocess.run([*inside, network], timeout=30).returncode:
        pytest.skip("this machine cannot make a network namespace with a wire")
    script(tmp_path / "bwrap", REFUSED)
    with subprocess.Popen(
        [*inside, f'{network} && exec "$0" -c "$1"', sys.executable, OPEN_LOOP],
        cwd=Path(__file__).parent,
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as user:
        angle, packets = user.stdout.readline(), user.stdout.readline()
        family = psutil.Process(user.pid).children(recursive=True)
        user.kill()
        assert "AppArmor" in user.stderr.read()
    assert float(angle) > 1
    assert int(packets) == 0
    assert len(family) >= 2
    assert survivors(family) == []


@pytest.mark.thorough
def test_the_plugin_compiles_without_a_warning(harmonic, tmp_path):
    shutil.copytree(ROOT / "gazebo/plugin", tmp_path, dirs_exist_ok=True)
    script = harmonic.compiler("-std=c++17 -Wall -Wextra -Werror -fsyntax-only harmonic.cc")
    done = subprocess.run(
        harmonic.command(
            script.replace(" -I", " -isystem"), tmp_path
        ),  # Not Gazebo's own warnings.
        cwd=tmp_path,
        env=harmonic.environment(tmp_path),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
