"""The state of a swarm, and the one update."""
