"""Writes the options of a `Choice` into the cells of a table, and recognizes them there.

The table may go through a CSV file. That turns a tuple into text, a number beside text into text,
and the text "None" into a gap. So a cell is compared with the options in several ways, from the
strictest to the loosest.
"""

import ast
import contextlib
import math
import re
from typing import Any

import jax
import numpy as np

from jaxpso._space.encoding import option_of, variables_in
from jaxpso._space.spaces import Choice

# pandas reads these texts as a gap. They are given in lower case.
_GAPS = {"", "#n/a", "#n/a n/a", "#na", "<na>", "n/a", "na", "nan", "-nan", "none", "null"}
# This matches the address in the text of an object, which differs between processes.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# This matches NumPy's text for a scalar or a vector, and captures the Python literal inside it.
_NUMPY = re.compile(r"np\.\w+\(([^()]*)\)|array\((\[[^()]*\])(?:, dtype=\w+)?\)")
# Numbers that differ by at most this share are the same, since pandas reads the last digit loosely.
_READING_ERROR = 1e-13


def folded(text: str) -> str:
    """Returns `text` without spaces and letter case, for a loose comparison."""
    return "".join(text.split()).casefold()


def written(choice: Choice, value: object) -> object:
    """Returns the cell for `value`, which is an option of `choice`.

    An array becomes a tuple. Text gets quotes if a file would confuse it with another option, as it
    would "1" with 1.
    """
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    if not isinstance(value, str):
        return value
    others = (option for option in choice.options if not _is_same(option, value))
    return repr(str(value)) if any(_after_csv(o) == _after_csv(value) for o in others) else value


def read(choice: Choice, cell: object) -> object:
    """Returns the option that `cell` stands for. A cell that fits none is returned as it is."""
    fitting = options_for(choice, cell)
    if len(fitting) > 1:
        raise ValueError(f"The cell {cell!r} could be any of the options {fitting!r}.")
    return fitting[0] if fitting else cell


def options_for(choice: Choice, cell: object) -> list[object]:
    """Returns the options that fit `cell`, by the strictest comparison under which any does.

    Options that are all the same count as one. For an option that holds variables, the result is
    the cell's own value.
    """
    value = _literal(cell) if isinstance(cell, str) else cell
    if _after_csv(cell) is None and not isinstance(cell, str):
        value = None
    plain = [option for option in choice.options if not variables_in(option)]
    readings = (
        lambda option: _is_same(option, cell) and _is_same(written(choice, option), cell),
        lambda option: _is_same(option, value),
        lambda option: _after_csv(option) == _after_csv(cell),
        lambda option: folded(_text(option)) == folded(_text(cell)),
    )
    for fits in readings:
        if fitting := list(filter(fits, plain)):
            return (
                fitting[:1] if all(_is_same(option, fitting[0]) for option in fitting) else fitting
            )
    with contextlib.suppress(ValueError):
        option_of(choice, value, "")
        return [value]
    return []


def _is_same(option: Any, value: Any) -> bool:
    """Returns whether two values are the same option.

    Unlike in Python, True is not 1. A list, a tuple and an array with the same entries are the
    same.
    """
    if option is value:
        return True
    if _is_number(option) and _is_number(value):
        return math.isclose(option, value, rel_tol=_READING_ERROR)
    if all(isinstance(v, list | tuple) or getattr(v, "ndim", 0) for v in (option, value)):
        return len(option) == len(value) and all(map(_is_same, option, value))
    kinds = (str, bool | np.bool_, dict)
    with contextlib.suppress(ValueError):
        is_same_kind = any(isinstance(option, k) and isinstance(value, k) for k in kinds)
        return is_same_kind and bool(option == value)
    return False


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _after_csv(value: object) -> float | str | None:
    """Returns what is left of `value` after a CSV file: None for a gap, a number, or text."""
    text = _text(value).strip()
    if text.casefold() in _GAPS:
        return None
    with contextlib.suppress(ValueError):
        return float(text)
    return text.capitalize() if text.casefold() in ("true", "false") else text


def _text(value: object) -> str:
    """Returns the text of `value`, with an array as a tuple and without any object's address."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        value = tuple(value.tolist())
    return _ADDRESS.sub("", str(value))


def _literal(text: str) -> object:
    """Parses `text` as a Python literal, with NumPy's numbers too, or returns it unchanged."""
    plain = _NUMPY.sub(lambda match: match[1] or match[2], text.strip())
    with contextlib.suppress(SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        return ast.literal_eval(plain)
    return text
