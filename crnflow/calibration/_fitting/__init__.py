"""Least squares for a few parameters of any model: ``crnflow.fit``."""
