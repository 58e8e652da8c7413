"""The mathematics: no ROS, no GPy and no particular plant."""
