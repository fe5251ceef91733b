"""What x is: spellings of bounds, the spaces, and between a pytree and a flat vector."""
