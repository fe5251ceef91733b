"""Functions that run as plain Python: here, on an executor, or in workers."""
