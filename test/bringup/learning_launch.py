import os
import tempfile
import unittest
from pathlib import Path

import launch
import launch_testing
from helpers import wait_for
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_checks import EPISODES, check_learning, spinning_node
from safempc_ros.msg import Status

from safempc_ros.files import data_path

FOLDER = tempfile.TemporaryDirectory()
BAG = Path(FOLDER.name, "bag")


def generate_test_description():
    arguments = {"overrides": f"task.episodes={EPISODES}", "record": str(BAG), "lockstep": "true"}
    arguments["domain"] = os.environ["ROS_DOMAIN_ID"]
    source = PythonLaunchDescriptionSource(str(data_path("launch", "cartpole.launch.py")))
    include = launch.actions.IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return launch.LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class Running(unittest.TestCase):
    def test_it_finishes_its_episodes(self):
        with spinning_node() as node:
            phases = []
            node.create_subscription(Status, "status", lambda each: phases.append(each.phase), 1)
            wait_for(lambda: "holding" in phases, 270, "the last episode's end")


@launch_testing.post_shutdown_test()
class Ended(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_recording_shows_safe_learning(self):
        check_learning(BAG)
