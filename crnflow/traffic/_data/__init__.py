"""What was measured on a road: detectors, trajectories, their averages, and screening."""
