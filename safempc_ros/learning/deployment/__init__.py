"""What a fitted model is deployed with, and whether it is."""
