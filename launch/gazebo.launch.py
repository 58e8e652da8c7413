"""A plant in Gazebo: gz-sim where it is installed, else Gazebo Classic."""

from launch import LaunchDescription

from safempc_ros.bringup.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(plant="cartpole", sim="gazebo")
