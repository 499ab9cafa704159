"""Reading tables as people and programs write them: text, sheets, times, units and columns. Internal."""
