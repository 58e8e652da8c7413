"""Transitions in, a validated model out."""
