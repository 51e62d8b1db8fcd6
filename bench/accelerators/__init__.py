"""Compile for an H100 and a TPU v5e, with neither at hand, and read the programs."""
