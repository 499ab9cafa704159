"""What a table's columns and units mean, and what to ask where a file does not say."""
