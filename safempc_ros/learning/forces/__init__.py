"""The unknown force on each joint: its curves, their fit, and the words for it."""
