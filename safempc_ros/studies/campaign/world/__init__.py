"""The true plants that a campaign attacks the controller with."""
