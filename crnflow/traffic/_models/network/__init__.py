"""Road networks: links and junctions as cells and reactions."""
