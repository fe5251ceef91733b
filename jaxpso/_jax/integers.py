"""Rounds sizes and counts, in Python's integers."""


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def floor_power_of_two(most: int) -> int:
    """Returns the largest power of two that is at most `most`, and at least 1."""
    return 2 ** max(most.bit_length() - 1, 0)
