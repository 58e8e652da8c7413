"""The graph, its interfaces, and two ways to start it."""
