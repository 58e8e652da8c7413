"""Reads a robot from a URDF or xacro file, and writes its equations and a first plant file."""
