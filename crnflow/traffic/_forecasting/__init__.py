"""Live traffic: the present state of a road, and short forecasts."""
