"""Fitting a kernel to a graph: where the numbers lie, vector loops, and tiles."""
