"""A real robot behind a forward effort controller; see config/ros2_control.yaml."""

from launch import LaunchDescription

from safempc_ros.bringup.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(sim="none", commands="effort_controller/commands")
