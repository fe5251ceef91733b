"""The options of a `Choice` as cells of a table, which may go through a CSV file.

That turns a tuple into text, a number beside text into text, and the text "None" into a gap.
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

# What pandas reads as a gap, in lower case.
_GAPS = {"", "#n/a", "#n/a n/a", "#na", "<na>", "n/a", "na", "nan", "-nan", "none", "null"}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # of an object, which differs between processes
_NUMPY = re.compile(r"np\.\w+\(([^()]*)\)|array\((\[[^()]*\])(?:, dtype=\w+)?\)")


def folded(text: str) -> str:
    return "".join(text.split()).casefold()


def written(choice: Choice, value: Any) -> Any:
    """Text gets quotes if a file would make it one with another option, as "1" with 1."""
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    if not isinstance(value, str):
        return value
    others = (option for option in choice.options if not _is_same(option, value))
    return repr(str(value)) if any(_in_a_file(o) == _in_a_file(value) for o in others) else value


def read(choice: Choice, cell: Any) -> Any:
    """The value that `cell` stands for. One that fits no option is returned as it is."""
    found = options_for(choice, cell)
    if len(found) > 1:
        raise ValueError(f"The cell {cell!r} could be any of the options {found!r}.")
    return found[0] if found else cell


def options_for(choice: Choice, cell: Any) -> list[Any]:
    """Those that fit it, by the strictest reading that any does."""
    is_text = isinstance(cell, str)
    value = _literal(cell) if is_text else cell
    if _in_a_file(cell) is None and not is_text:
        value = None
    plain = [option for option in choice.options if not variables_in(option)]
    readings = (
        lambda option: _is_same(option, cell) and _is_same(written(choice, option), cell),
        lambda option: _is_same(option, value),
        lambda option: _in_a_file(option) == _in_a_file(cell),
        lambda option: folded(_text(option)) == folded(_text(cell)),
    )
    for fits in readings:
        if found := list(filter(fits, plain)):
            return found[:1] if all(_is_same(option, found[0]) for option in found) else found
    with contextlib.suppress(ValueError):
        option_of(choice, value, "")
        return [value]
    return []


def _is_same(option: Any, value: Any) -> bool:
    """Unlike in Python, True is not 1. A list, a tuple and an array are alike."""
    if option is value:
        return True
    if _is_number(option) and _is_number(value):
        return math.isclose(option, value, rel_tol=1e-13)  # pandas reads the last digit loosely
    if all(isinstance(v, list | tuple) or getattr(v, "ndim", 0) for v in (option, value)):
        return len(option) == len(value) and all(map(_is_same, option, value))
    kinds = (str, bool | np.bool_, dict)
    with contextlib.suppress(ValueError):
        return any(isinstance(option, k) and isinstance(value, k) for k in kinds) and bool(
            option == value
        )
    return False


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _in_a_file(value: Any) -> Any:
    """What is left of a value there: a gap, a number, or text."""
    text = _text(value).strip()
    if text.casefold() in _GAPS:
        return None
    with contextlib.suppress(ValueError):
        return float(text)
    return text.capitalize() if text.casefold() in ("true", "false") else text


def _text(value: Any) -> str:
    return _ADDRESS.sub(
        "",
        str(
            tuple(value.tolist())
            if isinstance(value, np.ndarray | jax.Array) and value.ndim
            else value
        ),
    )


def _literal(text: str) -> Any:
    plain = _NUMPY.sub(lambda match: match[1] or match[2], text.strip())
    with contextlib.suppress(SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        return ast.literal_eval(plain)
    return text
