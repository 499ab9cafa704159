"""For each method, the compiled loop over the cases of a chunk."""
