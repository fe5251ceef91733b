"""Writes the report that printing a `CurveFit` shows."""

import collections
import math
from typing import Any

import numpy as np

from jaxpso._flat.stopping import Status

# Two parameters that correlate more than this get a line, since the data hardly tell them apart.
_STRONG_CORRELATION = 0.99
_MOST_LINES_OF_A_KIND = 5  # This limits the correlated pairs, and the messages of a batch.
_MOST_DIGITS = 15  # Float64 holds this many decimal digits.


# Each `fit` here is a `CurveFit`. That class imports this module, so it is not imported here.


def of_one(fit: Any) -> str:
    """Returns the report of one fit: each parameter with its error, and any strong correlations."""
    x = np.asarray(fit.x, float)
    stderr = np.asarray(fit.stderr, float)
    if not np.isfinite(x).all():
        return f"The fit of {', '.join(fit._names)} failed. {fit.message}"
    lines = [f"Fit to {int(fit.n_points):,} points. {fit.message}"]
    width = max(map(len, fit._names))
    for name, value, error, is_on_bound in zip(
        fit._names, x, stderr, np.asarray(fit._is_on_bound), strict=True
    ):
        lines.append(f"  {name:{width}} = {_with_error(value, error, is_on_bound)}")
    lines.append(f"  reduced chi-square: {float(fit.reduced_chi_square):.4g}")
    correlations = np.triu(np.nan_to_num(correlation(fit)), 1)
    pairs = np.argwhere(np.abs(correlations) > _STRONG_CORRELATION)
    for i, j in pairs[:_MOST_LINES_OF_A_KIND]:
        names = f"{fit._names[i]} and {fit._names[j]}"
        lines.append(f"  {names} are strongly correlated ({correlations[i, j]:.4f})")
    if len(pairs) > _MOST_LINES_OF_A_KIND:
        lines.append(f"  and so are {len(pairs) - _MOST_LINES_OF_A_KIND} more pairs")
    return "\n".join(lines)


def of_batch(fit: Any) -> str:
    """Returns the report of many fits: the spread of each parameter, and any unusual endings."""
    n_parameters = len(fit._names)
    success = np.ravel(fit.success)
    x, stderr, is_on_bound = (
        np.reshape(rows, (-1, n_parameters))[success].T
        for rows in map(np.asarray, (fit.x, fit.stderr, fit._is_on_bound))
    )
    sizes = " x ".join(f"{size:,}" for size in np.shape(fit.fun))
    lines = [f"{sizes} fits, of which {success.sum():,} succeeded."]
    width = max(map(len, fit._names))
    for i, name in enumerate(fit._names if success.any() else ()):
        low, median, high = np.quantile(x[i], [0.05, 0.5, 0.95])
        line = f"  {name:{width}}: median {median:.4g}, 5% to 95% from {low:.4g} to {high:.4g}"
        line += f", median error {_median(stderr[i]):.2g}"
        counts = {"on a bound": is_on_bound[i].sum(), "not determined": np.isinf(stderr[i]).sum()}
        lines.append(
            line + "".join(f"; {count:,} {note}" for note, count in counts.items() if count)
        )
    if success.any():
        chi_squares = np.ravel(fit.reduced_chi_square)[success]
        lines.append(f"  reduced chi-square: median {_median(chi_squares):.4g}")
    is_usual = success & np.isin(np.ravel(fit.status), [Status.CONVERGED, Status.TARGET])
    if not is_usual.all():
        reasons = collections.Counter(np.ravel(fit.message)[~is_usual])
        lines += [f"  {n:,}: {text}" for text, n in reasons.most_common(_MOST_LINES_OF_A_KIND)]
    return "\n".join(lines)


def correlation(fit: Any) -> np.ndarray:
    """Returns the correlation matrix, with NaN for a parameter that has no finite error."""
    stderr = np.asarray(fit.stderr, float)
    with np.errstate(all="ignore"):
        return np.asarray(fit.covariance, float) / stderr[..., None] / stderr[..., None, :]


def _with_error(value: float, error: float, is_on_bound: bool) -> str:
    """Returns "value ± error", with the value's digits down to the second digit of the error.

    Where there is no such error, a note says why.
    """
    if not 0 < error < np.inf:
        note = {0: "± 0", np.inf: "(not determined)"}.get(float(error), "(fixed, or held back)")
        return f"{value:.6g} {'(on a bound)' if is_on_bound else note}"
    n_digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    shown = f"{value:#.{np.clip(n_digits, 2, _MOST_DIGITS)}g} ± {error:#.2g}"
    return shown.replace(". ", " ").removesuffix(".")


def _median(values: np.ndarray) -> float:
    """Returns the median of the values that are not NaN. It is one of them, so inf does no harm."""
    known = values[~np.isnan(values)]
    return float(np.quantile(known, 0.5, method="lower")) if len(known) else np.nan
