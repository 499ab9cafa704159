"""Fixed steps: the clock, the calls of the generated kernels, tiles and checkpoints."""
