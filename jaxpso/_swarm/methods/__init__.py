"""How particles move: one file for each method."""
