"""What all pictures share: axes, colours, and the choice of one problem among many."""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jaxpso._inputs import checks
from jaxpso._result.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ProblemIndex = int | tuple[int, ...]
ResultT = TypeVar("ResultT", bound=Result)

PARTICLES = "#1f3a5f"  # dark blue
BEST = "#d62728"  # red


def one_problem(result: ResultT, problem: ProblemIndex) -> ResultT:
    """Returns the result of one problem of a batch, without its aux and its evaluations."""
    sizes = np.shape(result.fun)
    row = problem_row(result, problem)
    if not sizes:
        return result

    def of_row(leaf: Any) -> object:  # A held leaf of x may be no array.
        return leaf[np.unravel_index(row, sizes)] if np.shape(leaf)[: len(sizes)] == sizes else leaf

    return jax.tree.map(of_row, dataclasses.replace(result, aux=None, evaluations=None))


def problem_row(result: Result, problem: ProblemIndex) -> int:
    """Returns the checked number of a problem. Several axes are numbered with the last fastest."""
    sizes = np.shape(result.fun)
    if not isinstance(problem, tuple | list):
        return checked_index("problem", problem, np.size(result.fun))
    if len(problem) != len(sizes):
        raise ValueError(f"problem needs an index for each axis of {sizes}, got {problem}.")
    indices = [
        checked_index("problem", index, size) for index, size in zip(problem, sizes, strict=True)
    ]
    return int(np.ravel_multi_index(indices, sizes))


def as_text(value: object) -> str:
    """Returns a label with its dollar signs escaped, or matplotlib would read a formula there."""
    return str(value).replace("$", r"\$")


def matplotlib_module(module: str) -> ModuleType:
    """Imports a module of matplotlib, or says how to install it."""
    return checks.import_extra(f"matplotlib.{module}", "plot", "matplotlib")


def axes_or_new(ax: "Axes | None", **options: object) -> "Axes":
    return ax or matplotlib_module("pyplot").figure(layout="constrained").add_subplot(**options)


def checked_index(name: str, index: object, size: int) -> int:
    """Returns an index from 0 to `size - 1`. A negative one counts from the end."""
    return checks.count(name, index, minimum=-size, maximum=size - 1) % size
