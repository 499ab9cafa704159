"""``Objective``: observations and unknowns of any size, as a function of one vector."""
