"""Describes x: how bounds and spaces are written, and how a pytree maps to a flat vector.

Start at `read_space` in `reading.py`. It returns a `Layout`, which turns flat points into the
user's x, and the `Box` in which the search moves.
"""
