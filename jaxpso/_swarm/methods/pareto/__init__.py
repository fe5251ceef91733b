"""The method behind `pareto`, for several objectives. `swarm.py` has the outline."""
