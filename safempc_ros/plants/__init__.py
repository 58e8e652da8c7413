"""Plant files, and the simulator that runs them."""
