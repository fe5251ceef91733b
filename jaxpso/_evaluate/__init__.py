"""Calls the functions of the user: traced, on the host, or in workers."""
