"""Where the numbers lie, and in which loops the nests run."""
