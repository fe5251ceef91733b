"""jaxpso behind the interfaces of optax and SciPy."""
