"""Particle swarms. `core` is the one update, `methods` are its moves, and the rest runs it."""
