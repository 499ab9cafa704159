"""Error-controlled runs: explicit steps, and implicit ones once the model proves stiff."""
