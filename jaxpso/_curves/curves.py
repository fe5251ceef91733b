"""Puts `xdata`, `ydata` and `sigma` together: finds the gaps, and the curves that have a fault.

It goes through the data once, piece by piece. What the fits then read is computed row by row.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxpso._curves import arrays
from jaxpso._curves.arrays import ArrayOrEach
from jaxpso._curves.predictors import read_predictors
from jaxpso._curves.residuals import Data
from jaxpso._curves.sigma import read_sigma
from jaxpso._inputs import each
from jaxpso._inputs.each import Each, LazyEach, RaggedEach
from jaxpso._jax.trees import EitherArray, array_module, is_traced
from jaxpso._result.curve_fit import FAULTS, Fault


class CurveChecks(NamedTuple):
    """What one pass over the data has found. Each field holds one number for each curve."""

    n_points: ArrayOrEach  # Gaps do not count, and a complex value counts twice.
    fault: ArrayOrEach  # This is a `Fault`, or 0.
    is_sparse: ArrayOrEach  # The data are counts, and most of them are zero.


class Curves(NamedTuple):
    """The checked data of all curves, which `curve_fit` hands on to `least_squares`."""

    data: Data
    shape: tuple[int, ...]  # This is the shape of ydata for one curve.
    data_checks: CurveChecks
    gaps_in_x: list[ArrayOrEach]  # This is `Predictors.gaps`.


def read_curves(
    given: Mapping[str, object],
    loss: str,
    allows_gaps: bool,
    n_free: ArrayOrEach,
    is_python: bool,
    dtype: np.dtype,
) -> Curves:
    """Reads and checks the data. A fault in what all curves share raises an error.

    Args:
        given: The user's xdata, ydata and sigma, by those names.
        loss: The name of the loss.
        allows_gaps: If this is false, a gap is refused.
        n_free: The number of parameters that are not fixed, which a curve needs in points.
        is_python: Whether the model is plain Python, which gets the user's own objects.
        dtype: The type of float that the data are converted to.
    """
    each.require_aligned(**given)
    _require_same_lengths(given)
    y = arrays.read("ydata", given["ydata"], dtype)
    shape = y.shape
    is_complex = y.dtype.kind == "c"
    if not math.prod(shape):
        raise ValueError(f"ydata must not be empty, but has the shape {shape}.")
    if loss == "poisson" and (is_complex or given["sigma"] is not None):
        raise ValueError('loss="poisson" is for real counts, which set their own sigma.')
    x, gaps = read_predictors(given["xdata"], shape, dtype, is_python)
    sigma = None if given["sigma"] is None else read_sigma(given["sigma"], shape, dtype)
    deviations = sigma and sigma.deviations

    y = each.lazily(_with_gaps, arrays.flattened(y), deviations, *gaps)
    check = functools.partial(_checked, loss == "poisson")
    data_checks = CurveChecks(*_in_pieces(check, y, deviations, n_free))
    n_points, fault, _ = map(each.rows_of, data_checks)
    has_gaps = is_traced(fault) or (n_points < math.prod(shape) * (1 + is_complex)).any()
    if not allows_gaps:
        data_checks = _without_gaps(data_checks, given["ydata"], shape, 1 + is_complex)
    if not is_traced(fault):
        _raise_if_shared(data_checks, given, sigma is not None and sigma.covariance is not None)
    weights = sigma and sigma.weights(each.lazily(is_nan, y) if has_gaps else None, dtype)
    if is_traced(fault) or fault.any():
        y = each.lazily(_infinite_where_faulty, y, data_checks.fault)
    return Curves(Data(x, y, weights, None), shape, data_checks, gaps)


def failing(curves: Curves, fails: ArrayOrEach, fault: Fault) -> Curves:
    """Gives `fault` to the curves that `fails` marks, unless they already have another."""

    def faults(earlier: EitherArray, fails: EitherArray) -> EitherArray:
        return array_module(earlier, fails).where(fails & (earlier == 0), int(fault), earlier)

    data_checks = curves.data_checks._replace(
        fault=each.lazily(faults, curves.data_checks.fault, fails)
    )
    y = each.lazily(_infinite_where_faulty, curves.data.y, data_checks.fault)
    return curves._replace(data=curves.data._replace(y=y), data_checks=data_checks)


def _require_same_lengths(given: Mapping[str, object]) -> None:
    """Raises if curves of different lengths have other lengths in xdata, ydata or sigma."""
    lengths = {
        name: leaf.shapes[:, np.ptp(leaf.shapes, axis=0).argmax()]
        for name in ("ydata", "xdata", "sigma")
        for leaf in jax.tree.leaves(given[name])
        if isinstance(leaf, RaggedEach)
    }
    first = next(iter(lengths), "")
    for name, sizes in lengths.items():
        differs = sizes != lengths[first]
        if differs.any():
            row = differs.argmax()
            expected = lengths[first][row]
            raise ValueError(
                f"Row {row} has {expected} points in {first}, but {sizes[row]} in {name}."
            )


def _with_gaps(y: EitherArray, deviations: EitherArray | None, *gaps: EitherArray) -> EitherArray:
    """Puts NaN into `y` wherever xdata or sigma has a gap.

    An infinite sigma is a weight of zero, and so a gap too.
    """
    xp = array_module(y, deviations, gaps)
    for gap in gaps if deviations is None else (*gaps, ~xp.isfinite(deviations)):
        if xp is not np or gap.ndim > y.ndim or gap.any():
            y = xp.where(gap, np.nan, y)
    return y


def is_nan(y: EitherArray) -> EitherArray:
    return array_module(y).isnan(y)


def _infinite_where_faulty(y: EitherArray, fault: EitherArray) -> EitherArray:
    """Makes all values of a curve with a fault infinite, so that its fit fails."""
    return array_module(y, fault).where(fault[..., None] != 0, np.inf, y)


def _checked(
    are_counts: bool, y: EitherArray, deviations: EitherArray | None, n_free: EitherArray
) -> CurveChecks:
    """Counts the points of each curve, and finds its first fault."""
    xp = array_module(y, deviations, n_free)
    is_point = ~xp.isnan(y)
    n_points = _count(is_point) * (2 if y.dtype.kind == "c" else 1)
    faults = {Fault.INFINITE: _any(xp.isinf(y))}
    if deviations is not None:
        faults[Fault.SIGMA] = _any(is_point & (deviations <= 0))
    if are_counts:
        faults[Fault.NEGATIVE_COUNTS] = _any(y < 0)
    faults[Fault.TOO_FEW_POINTS] = n_points < xp.maximum(n_free, 1)
    fault = xp.select(list(xp.broadcast_arrays(*faults.values())), list(map(int, faults)), 0)
    is_sparse = are_counts and 2 * _count(y != 0) < y.shape[-1]
    n_points, is_sparse = (xp.broadcast_to(part, fault.shape) for part in (n_points, is_sparse))
    return CurveChecks(n_points, fault.astype(np.int32), is_sparse)


def _any(flags: EitherArray) -> EitherArray | np.bool_:
    """Returns for each curve whether any flag is set.

    NumPy reduces short rows slowly, so the usual case of no flag at all is tested first.
    """
    return flags.any(-1) if is_traced(flags) or flags.any() else np.zeros(flags.shape[:-1], bool)


def _count(flags: EitherArray) -> EitherArray:
    """Counts the flags of each curve, with the same shortcut as `_any` if all of them are set."""
    if is_traced(flags) or not flags.all():
        return flags.sum(-1, dtype=np.int32)
    return np.full(flags.shape[:-1], flags.shape[-1], np.int32)


def _in_pieces(
    function: Callable[..., Iterable[ArrayOrEach]], *values: ArrayOrEach | None
) -> list[ArrayOrEach]:
    """Computes `function(*values)` for some curves at a time, so that the data may stay on disk.

    `function` returns a few small arrays. Each of them becomes an `Each` if any value is one.
    """
    marked = [value for value in values if isinstance(value, Each)]
    if not marked:
        return list(function(*values))
    in_memory = [each.rows_of(value) for value in values if not isinstance(value, LazyEach)]
    pieces = [slice(None)] if is_traced(in_memory) else marked[0].pieces()
    results = [function(*each.of_problems(values, piece)) for piece in pieces]
    joined = (array_module(parts).concatenate(parts) for parts in zip(*results, strict=True))
    return [Each(rows, marked[0].axes) for rows in joined]


def _without_gaps(
    data_checks: CurveChecks, ydata: object, shape: tuple[int, ...], n_parts: int
) -> CurveChecks:
    """Raises if a curve has a gap. While JAX traces, it gives that curve a fault instead.

    `n_parts` is 2 for complex data, and else 1.
    """
    n_points, fault, _ = map(each.rows_of, data_checks)
    sizes = ydata.shapes.prod(1) if isinstance(ydata, RaggedEach) else math.prod(shape)
    has_gap = n_points < sizes * n_parts
    if is_traced(has_gap):
        fault = array_module(has_gap).where(has_gap, int(Fault.GAP), fault)
        return data_checks._replace(fault=each.apply(lambda _: fault, data_checks.fault))
    if has_gap.any():
        where = f", first in row {has_gap.argmax()}" if has_gap.ndim else ""
        raise ValueError(f'The data contains NaN or masked values{where}. Pass nan_policy="mask".')
    return data_checks


def _raise_if_shared(
    data_checks: CurveChecks, given: Mapping[str, object], is_matrix: bool
) -> None:
    """Raises for a fault in what all curves share. A curve with a fault of its own fails alone."""
    faults = np.asarray(each.rows_of(data_checks.fault))
    culprits = {Fault.INFINITE: "ydata", Fault.NEGATIVE_COUNTS: "ydata", Fault.SIGMA: "sigma"}
    for fault in map(Fault, np.unique(faults[faults != 0])):
        is_shared = fault in culprits and not isinstance(given[culprits[fault]], Each)
        if fault == Fault.SIGMA and is_shared and is_matrix:
            raise ValueError(
                "sigma is read as a covariance matrix, but is not symmetric and positive definite. "
                "If it has a row for each curve, pass jaxpso.each(sigma)."
            )
        if fault == Fault.TOO_FEW_POINTS and not faults.ndim:
            raise ValueError(f"{FAULTS[fault]} Without its gaps, it has {data_checks.n_points}.")
        if is_shared:
            raise ValueError(FAULTS[fault])
