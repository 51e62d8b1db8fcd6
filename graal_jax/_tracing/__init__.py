"""Trace the user's functions, tell when two are the same, and keep their compiled programs."""
