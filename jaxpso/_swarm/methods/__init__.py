"""The methods, which say how particles start and move.

`method.py` has the base class, and `swarm.py` what a move may read. `published/` has the methods
that users choose by name, `default/` the parts of `Auto`, and `pareto/` the method for several
objectives. `operators/` has the rules that several of them share.
"""
