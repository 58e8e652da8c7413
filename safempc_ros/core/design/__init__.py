"""Derives what a plant file leaves open. What it finds is verified in `safety`."""
