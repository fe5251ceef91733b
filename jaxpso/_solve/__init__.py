"""A run as a straight line: prepare, search, finish, report."""
