"""The safety campaign: random true plants, goals, pushes and solver cut-offs."""
