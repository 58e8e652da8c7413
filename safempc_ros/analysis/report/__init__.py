"""A replay for people: as text, as a page with figures, and as CSV."""
