"""The state of one swarm and its one pure update."""
