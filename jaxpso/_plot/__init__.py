"""The parts that the functions of `jaxpso.plot` are made of."""
