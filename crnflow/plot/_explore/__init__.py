"""Pages on which a model runs in a browser."""
