"""The pendulum, on the built-in simulator."""

from launch import LaunchDescription

from safempc_ros.bringup.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(plant="pendulum")
