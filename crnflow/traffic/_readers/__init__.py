"""Reading detectors, trajectories and road networks from files."""
