"""Functions that JAX can trace, and that so become part of the compiled program."""
