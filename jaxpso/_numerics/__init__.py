"""Numerical building blocks: random draws, L-BFGS and linear systems."""
