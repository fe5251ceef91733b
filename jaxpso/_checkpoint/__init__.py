"""Saves and resumes runs: the stored format, its migrations, and telling one problem from another.

Start at `checkpoint.py`.
"""
