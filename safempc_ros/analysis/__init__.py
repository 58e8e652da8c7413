"""Bags, replay and reports. No ROS is needed."""
