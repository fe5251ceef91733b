"""The scan over steps, and what the host does between stretches of it."""
