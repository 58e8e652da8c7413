import os
import unittest

import launch
import launch_testing
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_checks import check_lifecycle

from safempc_ros.files import data_path


def generate_test_description():
    arguments = {"autostart": "false", "namespace": "left", "domain": os.environ["ROS_DOMAIN_ID"]}
    source = PythonLaunchDescriptionSource(str(data_path("launch", "pendulum.launch.py")))
    include = launch.actions.IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return launch.LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class Running(unittest.TestCase):
    def test_every_node_starts_and_each_transition_works(self):
        check_lifecycle("left")


@launch_testing.post_shutdown_test()
class Ended(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
