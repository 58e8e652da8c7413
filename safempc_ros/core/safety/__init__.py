"""All that decides which input may reach the plant. It never imports planning."""
