"""Following a system as its measurements come in."""
