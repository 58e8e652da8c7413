import os
import time
import unittest

import launch
import launch_testing
import rclpy
from launch.launch_description_sources import PythonLaunchDescriptionSource
from lifecycle_msgs.srv import ChangeState, GetState

from safempc_ros.files import data_path


def generate_test_description():
    arguments = {"autostart": "false", "namespace": "left", "domain": os.environ["ROS_DOMAIN_ID"]}
    source = PythonLaunchDescriptionSource(str(data_path("launch", "pendulum.launch.py")))
    include = launch.actions.IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return launch.LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class Running(unittest.TestCase):
    def setUp(self):
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        self.node = rclpy.create_node("test", namespace="left")
        self.clients = {
            kind: self.node.create_client(kind, f"controller/{name}")
            for kind, name in ((GetState, "get_state"), (ChangeState, "change_state"))
        }

    def call(self, kind, request):
        self.assertTrue(self.clients[kind].wait_for_service(60))
        future = self.clients[kind].call_async(request)
        rclpy.spin_until_future_complete(self.node, future, timeout_sec=60)
        return future.result()

    def test_1_every_node_starts(self):
        expected, deadline = {"controller", "guard", "learner", "plant"}, time.monotonic() + 60
        while not expected <= set(self.node.get_node_names()) and time.monotonic() < deadline:
            rclpy.spin_once(self.node, timeout_sec=0.1)
        self.assertLessEqual(expected, set(self.node.get_node_names()))

    def test_2_each_transition(self):
        for label, state in [
            ("activate", "unconfigured"),
            ("configure", "inactive"),
            ("cleanup", "unconfigured"),
            ("configure", "inactive"),
            ("activate", "active"),
            ("deactivate", "inactive"),
            ("shutdown", "finalized"),
        ]:
            request, deadline = ChangeState.Request(), time.monotonic() + 20
            request.transition.label = label
            # Activation is refused until the first joint state has been discovered.
            while not self.call(ChangeState, request).success and state == "active":
                self.assertLess(time.monotonic(), deadline)
            self.assertEqual(self.call(GetState, GetState.Request()).current_state.label, state)


@launch_testing.post_shutdown_test()
class Ended(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
