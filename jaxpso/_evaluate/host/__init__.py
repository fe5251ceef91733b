"""Calls functions as plain Python: in this thread, on an executor, or in worker processes.

Start at `Host.evaluate` in `host.py`. It takes a `Batch` of points through a `Caller` for each
function, and `columns.py` turns the answers into a table for the compiled search.
"""
