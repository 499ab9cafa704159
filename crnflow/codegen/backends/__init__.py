"""One printer of the intermediate form for each language."""
