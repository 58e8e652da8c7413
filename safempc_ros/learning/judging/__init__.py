"""Judges a fit against the plant file, and names what is wrong with a rig."""
