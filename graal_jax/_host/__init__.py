"""Calls from a compiled program to NumPy code."""
