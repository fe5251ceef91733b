"""Checks of the user's arguments, and the data that differs between problems."""
