"""Figures and reports of traffic."""
