"""Nonlinear least squares: a Levenberg-Marquardt descent, and a global search over its starts.

Everything here is a pure function of a batch of fits, which lie along the last axis of every
array, so that a CPU works on neighbouring fits in one vector instruction. Shapes are written with

    B  fits in the batch        n  parameters
    m  residuals                c  inequality constraints
    K  candidates for a start
"""
