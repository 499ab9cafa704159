"""Derivatives through the moments at which an event fires or a law jumps."""
