"""Finding the minimum of an objective."""
