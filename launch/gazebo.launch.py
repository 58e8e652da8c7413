"""A plant in Gazebo: Harmonic where it can be had, else Classic."""

from launch import LaunchDescription

from safempc_ros.bringup.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(plant="cartpole", sim="gazebo")
