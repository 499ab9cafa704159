"""Fixed steps: the time loop, its grid, tiles and checkpoints."""
