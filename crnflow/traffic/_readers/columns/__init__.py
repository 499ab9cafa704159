"""Traffic's words and units, with which the columns of its tables are inferred."""
