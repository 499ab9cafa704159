"""Doses, events and switches: their queue, finding their times, and what they do to a derivative."""
