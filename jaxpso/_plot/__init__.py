"""What the functions of `jaxpso.plot` are made of."""
