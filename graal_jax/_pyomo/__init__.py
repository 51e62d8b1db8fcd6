"""A Pyomo solver that runs in the same process."""
