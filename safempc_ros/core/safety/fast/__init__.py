"""The same checks in C, each tested against the readable file of its name."""
