import contextlib
import fcntl
import json
import logging
import os
from types import SimpleNamespace

import pytest
from hypothesis import settings
from needs import imported, lacking
from turns import Turns

os.environ["OPENBLAS_NUM_THREADS"] = "1"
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


def pytest_configure(config):
    config.pluginmanager.register(Turns())


def pytest_collection_modifyitems(config, items):
    for item in items:
        for flag in TIERS:
            if item.get_closest_marker(flag) and not config.getoption(flag):
                item.add_marker(pytest.mark.skip(reason=f"takes long; add --{flag}"))


@pytest.fixture(scope="session", autouse=True)
def no_failed_build():
    """Where there is a compiler, NumPy must not stand in for C that does not build."""
    from safempc_ros.core.native.build import has_compiler

    compiler = os.environ.get("CC")

    def refuse(record):
        if os.environ.get("CC") == compiler:  # A test may break it on purpose.
            assert "no compiled kernel" not in record.getMessage(), record.getMessage()
        return True

    if has_compiler():
        logging.getLogger("safempc").addFilter(refuse)


def pytest_runtest_setup(item):
    from safempc_ros.core.native.build import has_compiler

    if item.get_closest_marker("compiled") and not has_compiler():
        lacking("compiler", "there is no C compiler")


@pytest.fixture(scope="session")
def cartpole():
    from safempc_ros import load_plant

    return load_plant("cartpole")


@contextlib.contextmanager
def made_once(tmp_path_factory, name):
    """A path that all workers share, for one of them at a time."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    with open(folder / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder / name


@pytest.fixture(scope="session")
def model_file(cartpole, tmp_path_factory):
    """The cart-pole's model after four episodes."""
    from safempc_ros import Simulation, save_model

    with made_once(tmp_path_factory, "cartpole.npz") as path:
        if not path.exists():
            simulation = Simulation(cartpole)
            list(simulation.episodes(4))
            simulation.return_to_start()
            simulation.retrain()
            save_model(simulation.controller.model, path)
    return path


@pytest.fixture(scope="session")
def learned(cartpole, model_file):
    """A simulation with that model. Tests must not change it."""
    from safempc_ros import Simulation, load_model

    return Simulation(cartpole, model=load_model(cartpole.system, model_file))


@pytest.fixture(scope="session")
def ros():
    """Real ROS 2, on loopback and a domain of its own."""
    imported("ros", "rclpy")
    from safempc_ros.bringup.supervisor import isolate
    from safempc_ros.nodes.common.messages import require_messages

    isolate()
    require_messages()


@pytest.fixture
def graph(request, ros, tmp_path):
    """Starts nodes as separate processes. They run in real time only for a test that is alone."""
    from harness import Graph

    graphs, alone = [], bool(request.node.get_closest_marker("alone"))

    def make(real_time=alone, **options):
        graphs.append(Graph(tmp_path / f"graph{len(graphs)}", real_time, **options))
        return graphs[-1]

    yield make
    for each in graphs:
        each.close()


@pytest.fixture(scope="session")
def recorded(ros, tmp_path_factory):
    """A bag of the launch test's three cart-pole episodes, and what `up` printed."""
    from helpers import safempc
    from launch_checks import EPISODES

    with made_once(tmp_path_factory, "recorded.json") as printed:
        bag = printed.with_suffix("")
        if not printed.exists():
            result = safempc(
                "up", "cartpole", "--episodes", EPISODES, "--lockstep", "--record", bag
            )
            printed.write_text(json.dumps(vars(result)))
    return bag, SimpleNamespace(**json.loads(printed.read_text()))
