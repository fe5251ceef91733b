"""Checks of single arguments, with errors that name the cause."""

import difflib
import functools
import importlib
import inspect
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxpso._jax.trees import is_traced

P = ParamSpec("P")
T = TypeVar("T")

MAX_COUNT = 2**31 - 2  # Counters are int32, and one more than the count must fit.


def count(name: str, value: object, minimum: int = 1, maximum: float = MAX_COUNT) -> int:
    """Returns `value` as an int; whole floats such as 1e4 are accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sizes the program and cannot be traced; pass a Python int.")
    plain = _plain(value)
    is_whole = _is_real(plain) and math.isfinite(plain) and plain == int(plain)
    if not is_whole or plain < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if plain > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {value!r}.")
    return int(plain)


def number(name: str, value: object, minimum: float = -math.inf, *, finite: bool = True) -> Any:
    """Returns `value` as a float. Tracers and arrays pass, since they may be mapped over."""
    if type(value) is float and math.isfinite(value) and value >= minimum:
        return value
    if isinstance(value, jax.core.Tracer):
        return value * 1.0
    plain = _plain(value)
    if not (_is_real(plain) or isinstance(plain, np.ndarray | jax.Array)):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    values = np.asarray(plain, float)
    if not np.all(values >= minimum) or (finite and np.isinf(values).any()):
        kind = "a finite number" if finite else "a number"
        least = f" of at least {minimum}" if minimum > -math.inf else ""
        raise ValueError(f"{name} must be {kind}{least}, got {value!r}.")
    return values if values.ndim else float(values)


def scalar(name: str, value: object, minimum: float = -math.inf) -> Any:
    """Returns `value` as one float, which may be traced or infinite."""
    checked = number(name, value, minimum, finite=False)
    if getattr(checked, "ndim", 0):
        raise ValueError(f"{name} must be one number, got shape {np.shape(checked)}.")
    return checked


def flag(name: str, value: object) -> bool:
    """Returns `value` as a bool, refusing strings such as "false" that would count as true."""
    return bool(choice(name, value, (False, True)))


def choice(name: str, value: object, valid: Collection[object]) -> Any:
    """Returns `value` if it is one of `valid`, and otherwise raises with the list of them."""
    if isinstance(value, str | int | np.bool_ | None) and value in valid:
        return value
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, valid))}; got {value!r}.{hint(value, valid)}"
    )


def known_options(owner: str, given: Collection[str], valid: Collection[str]) -> None:
    """Refuses a misspelt keyword, listing the valid ones."""
    for name in given:
        if name not in valid:
            raise TypeError(
                f"{owner} has no option {name!r}.{hint(name, valid)} "
                f"Valid options: {', '.join(valid)}."
            )


def lists_options(function: Callable[P, T], owner: str | None = None) -> Callable[P, T]:
    """Makes `function` answer a misspelt keyword with the valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **given: P.kwargs) -> T:
        known_options(owner or function.__name__, given, valid)
        return function(*args, **given)

    return checked


def import_extra(module: str, extra: str, package: str) -> ModuleType:
    """Imports an optional dependency, or says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of jaxpso.'
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line of the user's code that made the call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def hint(given: object, valid: Collection[object]) -> str:
    """Returns a sentence for an error that suggests the closest valid value, or "" if none is."""
    close = difflib.get_close_matches(str(given), [str(option) for option in valid], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _plain(value: Any) -> Any:
    """Returns an array without axes as a Python number, and any other value as it is."""
    is_array = isinstance(value, np.generic | np.ndarray | jax.Array)
    return value.item() if is_array and value.ndim == 0 else value


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_pandas(value: object) -> bool:
    """Returns whether `value` is a series or a data frame, without importing pandas."""
    return hasattr(value, "iloc")
