"""Models in AMPL's .nl format: from a file to a graph, to a square system, and to a solve."""
