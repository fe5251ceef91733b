"""Checks what the user wrote and turns it into a flat problem."""
