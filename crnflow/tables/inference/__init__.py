"""Inferring what a table's columns hold. The words and units of a subject are passed in, as a ``Vocabulary``."""
