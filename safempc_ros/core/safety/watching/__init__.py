"""Notices a broken assumption. The guarantee does not rest on it."""
