"""Passes from nests to nests: derivatives, and bounds on when a switch can happen."""
