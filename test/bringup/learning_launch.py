import os
import tempfile
import time
import unittest
from pathlib import Path

import launch
import launch_testing
import rclpy
from launch.launch_description_sources import PythonLaunchDescriptionSource
from safempc_ros.msg import Status

from safempc_ros.analysis.replay import replay
from safempc_ros.files import data_path

FOLDER = tempfile.TemporaryDirectory()
BAG = Path(FOLDER.name, "bag")


def generate_test_description():
    arguments = {"overrides": "task.episodes=2", "record": str(BAG), "lockstep": "true"}
    arguments["domain"] = os.environ["ROS_DOMAIN_ID"]
    source = PythonLaunchDescriptionSource(str(data_path("launch", "cartpole.launch.py")))
    include = launch.actions.IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return launch.LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class Running(unittest.TestCase):
    def test_it_finishes_its_episodes_with_a_learned_model(self):
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        node, heard, deadline = rclpy.create_node("test"), [], time.monotonic() + 120
        node.create_subscription(Status, "status", heard.append, 1)
        while not (heard and heard[-1].phase == "holding") and time.monotonic() < deadline:
            rclpy.spin_once(node, timeout_sec=0.1)
        self.assertEqual((heard[-1].phase, heard[-1].model_version), ("holding", 2))


@launch_testing.post_shutdown_test()
class Ended(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_recording_shows_safe_learning(self):
        audit = replay(BAG, {})
        self.assertTrue(audit.passed)
        self.assertLess(audit.episodes[1]["cost"], 0.8 * audit.episodes[0]["cost"])
