"""Episodes and learning around the controller, without ROS."""
