"""Keeps the nodes off Fast DDS's shared-memory transport.

A process that is killed while it holds a port's lock blocks everyone who publishes to it for three
seconds. That includes the robot's driver, so the guard would have no states. UDP has no such lock.
"""

import os
import re
from pathlib import Path

from rclpy.utilities import get_rmw_implementation_identifier

_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
_PROFILES = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
_PEERS = "ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"
_LOCAL_PROFILES = "DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml"


def avoid_shared_memory() -> None:
    """Call before `rclpy.init`. What the user has set up for Fast DDS is left alone."""
    if "fastrtps" not in get_rmw_implementation_identifier():
        return
    if not os.environ.get("FASTDDS_BUILTIN_TRANSPORTS"):
        os.environ["FASTDDS_BUILTIN_TRANSPORTS"] = "UDPv4"
    local = os.environ.get(_RANGE) == "LOCALHOST" or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    custom = any(map(os.environ.get, _PROFILES + _PEERS)) or any(
        map(os.path.exists, _LOCAL_PROFILES)
    )
    profile = Path(__file__).parent.with_name("loopback.xml")
    # For this range rmw_fastrtps always adds shared memory, so a profile takes its place.
    if local and not custom and os.access(profile, os.R_OK):
        os.environ.pop("ROS_LOCALHOST_ONLY", None)
        os.environ.update({_RANGE: "SYSTEM_DEFAULT"}, **dict.fromkeys(_PROFILES, str(profile)))


def uses_shared_memory() -> bool:
    """Whether this process has a port of that transport open."""
    return bool(re.search(rb"/fast(rtps|dds)_port\d", Path("/proc/self/maps").read_bytes()))
