"""The ROS 2 nodes: thin shells, and the only place that imports rclpy."""

from ..processes import pin_threads

pin_threads()
