"""Estimating a road's traffic from a few detectors."""
