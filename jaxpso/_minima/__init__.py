"""Every minimum of a landscape: rounds of small swarms. `rounds.py` has the outline."""
