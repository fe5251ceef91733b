"""Finds every minimum of a landscape, by rounds of small swarms. `rounds.py` has the outline."""
