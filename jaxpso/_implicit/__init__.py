"""Derivatives of a minimum, by the implicit function theorem. None goes through the search.

With f the cost, g the active constraints and θ all that they read, a minimum x and its multipliers
λ satisfy, in the coordinates that are not on a bound,

    ∇ₓL = 0 and g = 0,  where L = f + λᵀg.

Differentiating that gives a linear system for dx, and dfun = ∂L (Fiacco, 1976). `results.py`
attaches these derivatives to a result, and `tangents.py` computes them. Shapes are written with

    n  coordinates      c  constraint values, with the inequalities first
"""
