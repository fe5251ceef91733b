"""Nonlinear least squares: a Levenberg-Marquardt descent, and a global search over its starts.

The numerical code consists of pure functions of a batch of fits. The fits lie along the last axis
of every array, so that a CPU works on neighbouring fits in one vector instruction. Shapes are
written with these letters:

    B  fits in the batch        n  parameters
    m  residuals                c  inequality constraints
    K  candidates for a start
"""
