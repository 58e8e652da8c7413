import pytest
from helpers import slow
from needs import lacking

from safempc_ros import SafeMpcError
from safempc_ros.simulators.choice import find_gazebo


def available(sim):
    try:
        return find_gazebo(sim, set_up=False)
    except SafeMpcError as error:
        lacking(sim, f"{error}; `python -m safempc_ros.simulators {sim}` sets it up")


@pytest.fixture
def harmonic():
    return available("gz-sim")


@pytest.fixture(params=["gz-sim", slow("gazebo-classic")])
def sim(request):
    """The name of each Gazebo that this machine has."""
    available(request.param)
    return request.param


@pytest.fixture
def gazebo(sim):
    return available(sim)
