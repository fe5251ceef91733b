"""The search of `Surrogate`: a model of all evaluations picks the next points. It is no swarm.

Under noise, `noisy` takes its place.

It runs in NumPy, since the number of evaluations changes with every call. Shapes are written with

    d  coordinates of the model     n  evaluations in the model
    k  candidates                   o  outputs: the cost, and then the constraints
"""
