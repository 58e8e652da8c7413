import fcntl
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["OPENBLAS_NUM_THREADS"] = "1"
HERE = Path(__file__).parent
# A test that runs pytest itself already has its turn.
NESTED = "PYTEST_CURRENT_TEST" in os.environ
sys.path.insert(0, str(HERE))
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


TIERS = {
    "thorough": "add the tests that take longest, as CI does",
    "install": "add the pip and colcon installations",
    "slow": "add the full-length runs",
}


def pytest_addoption(parser):
    for flag, text in TIERS.items():
        parser.addoption(f"--{flag}", action="store_true", help=text)


def pytest_collection_modifyitems(config, items):
    for item in items:
        for flag in TIERS:
            if item.get_closest_marker(flag) and not config.getoption(flag):
                item.add_marker(pytest.mark.skip(reason=f"takes long; add --{flag}"))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """A test marked `alone` has the machine to itself. The gate keeps others from slipping in."""
    if NESTED:
        return (yield)
    alone = item.get_closest_marker("alone") and not item.get_closest_marker("skip")
    with open(HERE / "conftest.py") as gate, open(HERE / "helpers.py") as machine:
        fcntl.flock(gate, fcntl.LOCK_EX)
        fcntl.flock(machine, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        fcntl.flock(gate, fcntl.LOCK_UN)
        return (yield)


@pytest.fixture(scope="session")
def cartpole():
    from safempc_ros import load_plant

    return load_plant("cartpole")


@pytest.fixture(scope="session")
def learned(cartpole):
    """A cart-pole simulation after four episodes. Tests must not change it."""
    from safempc_ros import Simulation

    simulation = Simulation(cartpole)
    list(simulation.episodes(4))
    simulation.return_to_start()
    simulation.retrain()
    return simulation


@pytest.fixture(scope="session")
def model_file(learned, tmp_path_factory):
    from safempc_ros import save_model

    path = tmp_path_factory.mktemp("model") / "cartpole.npz"
    save_model(learned.controller.model, path)
    return path


@pytest.fixture(scope="session")
def ros():
    """Real ROS 2, on loopback and a domain of its own."""
    pytest.importorskip("rclpy", reason="ROS 2 is not installed")
    from safempc_ros.bringup.supervisor import isolate
    from safempc_ros.nodes.common.messages import require_messages

    isolate()
    require_messages()


@pytest.fixture
def graph(ros, tmp_path):
    """Starts nodes as separate processes, and listens to them."""
    from harness import Graph

    graphs = []

    def make(**options):
        graphs.append(Graph(tmp_path / f"graph{len(graphs)}", **options))
        return graphs[-1]

    yield make
    for each in graphs:
        each.close()


@pytest.fixture(scope="session")
def recorded(ros, tmp_path_factory):
    """A bag of three cart-pole episodes in real time, and what `up` printed."""
    from helpers import safempc

    bag = tmp_path_factory.mktemp("recorded") / "bag"
    return bag, safempc("up", "cartpole", "--episodes", 3, "--priority", 40, "--record", bag)
