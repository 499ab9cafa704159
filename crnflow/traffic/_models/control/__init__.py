"""Choosing a network's meters, speed limits, tolls and green times."""
