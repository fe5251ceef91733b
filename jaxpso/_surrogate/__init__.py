"""The search of `Surrogate`: a model of all evaluations picks the next points. It is no swarm.

`search.py` has the outline. Under noise, the search in `noisy/` takes its place.

It runs in NumPy, since the number of evaluations changes with every call. A row is a point as the
objective gets it, and its coordinates are what the model sees of it; `cube.py` maps between the
two. The centre is the best point, around which the model is built. Shapes are written with

    d  coordinates of the model     n  evaluations in the model
    k  candidates                   o  outputs: the cost, and then the constraints
"""
