"""The flat problem that every search works on: its box, its evaluations and their ranking."""
