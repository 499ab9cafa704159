"""What all figures and pages share: axes, the places of nodes, and templates. Internal."""
