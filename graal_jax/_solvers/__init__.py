"""One file for each method. They take steps; the loop that drives them is in `_solve`."""
