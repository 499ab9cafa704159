"""Stochastic runs: exact, or in leaps."""
