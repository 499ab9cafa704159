"""From reaction families, and from routines written in Python, to the intermediate form; and its derivatives."""
