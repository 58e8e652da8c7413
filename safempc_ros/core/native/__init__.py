"""The compiled kernel. It is built on the machine that runs it, and NumPy can replace it."""
