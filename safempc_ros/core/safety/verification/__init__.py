"""Tries the backup policy on the nonlinear plant, with all its flaws. It is evidence, not proof.

The flaws are every parameter's range, jumps of those that vary, noise, rounding, bias, dry
friction, lag, delay and jitter, with the observer in the loop.
"""
