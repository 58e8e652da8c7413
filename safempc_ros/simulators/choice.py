"""Which Gazebo a simulator's name stands for."""

import logging

from ..errors import SafeMpcError
from .classic import classic
from .harmonic import HOW_TO_GET, Harmonic, harmonic
from .sandbox import Gazebo

#: The simulators that run behind the bridge node.
GAZEBOS = "gazebo", "gz-sim", "gazebo-classic"


def find_gazebo(sim: str, set_up: bool = True) -> Gazebo:
    """Harmonic for `gz-sim`, Classic for `gazebo-classic`, and the first to be had for `gazebo`."""
    if sim == "gazebo-classic":
        return classic(set_up)
    if found := harmonic(set_up):
        return found
    if sim == "gz-sim":
        raise SafeMpcError(f"Gazebo is missing: {HOW_TO_GET}")
    logging.getLogger("safempc").warning(
        "taking Gazebo Classic, which is past its end of life; %s", HOW_TO_GET
    )
    return classic(set_up)


def prepare(sim: str) -> str:
    """Do what a first run needs, before any node waits for it. Returns the Gazebo's own name."""
    gazebo = find_gazebo(sim)
    gazebo.plugin()
    if not isinstance(gazebo, Harmonic):
        return "gazebo-classic"
    if gazebo.no_namespace:
        logging.getLogger("safempc").warning(
            "Gazebo runs on loopback, without a network namespace: %s", gazebo.no_namespace
        )
    return "gz-sim"
