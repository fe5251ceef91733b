"""The interchangeable parts of a method: starts, schedules, topologies and boundary rules."""
