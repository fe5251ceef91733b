"""The vocabulary that every layer shares: boxes, scores, pytree helpers and checks."""
