"""Gaussian priors and fields."""
