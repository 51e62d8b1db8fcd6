"""Arithmetic on pytrees, their leaves, and the checks of what users pass."""
