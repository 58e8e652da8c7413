"""What is believed about the plant: its equations, and what was learned."""
