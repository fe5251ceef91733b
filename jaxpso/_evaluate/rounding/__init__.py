"""Finds out whether float32 misleads a search, by evaluating its functions in both precisions.

Nothing here guesses from the size or the spacing of the data. `pair.py` makes the two versions of a
function. `across_box.py` compares them before a search, and `at_answer.py` after one.
"""
