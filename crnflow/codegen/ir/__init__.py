"""The one intermediate form: expressions, and the statements and loops around them."""
