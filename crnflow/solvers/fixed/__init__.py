"""Fixed steps: the time loop, its clock, tiles and checkpoints."""
