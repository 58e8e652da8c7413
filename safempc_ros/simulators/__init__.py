"""Gazebo: models, worlds, and finding or setting up a Gazebo. No ROS is needed."""
