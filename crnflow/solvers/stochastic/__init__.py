"""Exact stochastic runs."""
