"""Searches for a minimum."""
