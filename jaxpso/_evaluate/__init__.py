"""Calls the user's functions: `traced/` through JAX, and `host/` as plain Python.

`functions.py` reads the functions of one call, and builds the `Objective` that a search evaluates.
`rounding/` compares their values in float32 with those in float64.
"""
