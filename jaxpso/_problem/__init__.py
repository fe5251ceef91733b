"""The arguments of a call: what to solve, how to search, and the flat form of the problem."""
